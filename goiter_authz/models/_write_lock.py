"""Named locks for writes that must look before they leap."""

from django.db import connections, models

from goiter_authz.models._fields import ExactCharField


class WriteLock(models.Model):
    name = ExactCharField(max_length=255, primary_key=True)
    taken = models.BooleanField(default=True)

    class Meta:
        default_permissions = ()

    def __str__(self) -> str:
        return str(self.name)

    @staticmethod
    def take(name: str, using: str) -> None:
        """Wait for the lock, and hold it until the surrounding transaction ends."""
        # An upsert locks the row whether or not it was there, SQLite included.
        needs_target = connections[using].features.supports_update_conflicts_with_target
        WriteLock.objects.using(using).bulk_create(
            [WriteLock(name=name)],
            update_conflicts=True,
            update_fields=["taken"],
            unique_fields=["name"] if needs_target else None,
        )
