"""The base of the tables that link a group to its parents, and a role to those that it includes."""

from typing import TypeVar, cast

from django.db import models

from goiter_authz.models._base import (
    NAMED_ROW_KEY_PARTS,
    NamedManager,
    NamedRow,
    PolicyQuerySet,
    PolicyRow,
)
from goiter_authz.models._fields import ExactCharField

_Link = TypeVar("_Link", bound="Link")


class Link(PolicyRow):
    """An edge in the hierarchy of groups or of roles.

    The first end gains whatever the second holds: a group its parent's rules, and a role the
    actions of the role that it includes.
    """

    # The names of the two foreign keys, which each subclass declares.
    ends: tuple[str, str]
    # The rule file that made the row, if one did.
    source = ExactCharField(max_length=255, blank=True, default="", editable=False)

    class Meta:
        abstract = True

    def __str__(self) -> str:
        start, end = self._linked_rows()
        return f"{self._name_of(start)} -> {self._name_of(end)}"

    def natural_key(self) -> tuple[str, ...]:
        start, end = self._linked_rows()
        return start.natural_key() + end.natural_key()

    def _linked_rows(self) -> tuple[NamedRow, NamedRow]:
        start_field, end_field = self.ends
        return getattr(self, start_field), getattr(self, end_field)


class LinkManager(models.Manager[_Link]):
    def get_queryset(self) -> PolicyQuerySet[_Link]:
        return PolicyQuerySet(self.model, using=self._db)

    def get_by_natural_key(self, *key: str) -> _Link:
        """A link's natural key is that of its first end, followed by that of its second."""
        start_field, end_field = self.model.ends
        linked_model = cast(type[NamedRow], self.model._meta.get_field(start_field).related_model)
        manager = cast(NamedManager[NamedRow], linked_model._default_manager).db_manager(self.db)
        start = manager.get_by_natural_key(*key[:NAMED_ROW_KEY_PARTS])
        end = manager.get_by_natural_key(*key[NAMED_ROW_KEY_PARTS:])
        return self.get(**{start_field: start, end_field: end})


def link_constraints(start_field: str, end_field: str) -> list[models.BaseConstraint]:
    """Return the constraints of a link table: no link twice, and none from a row to itself."""
    is_loop = models.Q(**{start_field: models.F(end_field)})
    return [
        models.UniqueConstraint(fields=[start_field, end_field], name="authz_%(class)s_once"),
        models.CheckConstraint(condition=~is_loop, name="authz_%(class)s_no_loop"),
    ]
