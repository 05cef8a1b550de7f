"""Named locks, for writes that read the database first and need it not to change meanwhile."""

from django.db import connections, models

from goiter_authz.models._fields import ExactCharField


class WriteLock(models.Model):
    """A row that exists only to be locked. This works alike on every database."""

    name = ExactCharField(max_length=255, primary_key=True)
    # Never read. It gives the upsert a column to update.
    taken = models.BooleanField(default=True)

    class Meta:
        default_permissions = ()

    def __str__(self) -> str:
        return str(self.name)

    @staticmethod
    def take(name: str, using: str) -> None:
        """Wait for the lock, and hold it until the surrounding transaction ends."""
        # INSERT INTO writelock ... ON CONFLICT (name) DO UPDATE SET taken = ...
        # Unlike SELECT FOR UPDATE, an upsert locks whether or not the row was there, and on
        # SQLite too. MariaDB's form of it cannot name the conflicting column.
        features = connections[using].features
        unique_fields = ["name"] if features.supports_update_conflicts_with_target else None
        WriteLock.objects.using(using).bulk_create(
            [WriteLock(name=name)],
            update_conflicts=True,
            update_fields=["taken"],
            unique_fields=unique_fields,
        )
