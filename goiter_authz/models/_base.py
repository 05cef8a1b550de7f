"""The abstract models that the policy tables extend, and their managers.

PolicyRow             saves and deletes that take ``by=``: GroupMember
    ScopedRow         adds a scope: RoleAccess
        NamedRow      adds a name that is unique in the scope: Group, Role
    Link              an edge between two named rows: GroupLink, RoleLink
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from typing import Any, ClassVar, Self, TypeVar

from asgiref.sync import sync_to_async
from django.contrib.contenttypes.models import ContentType
from django.core.exceptions import ObjectDoesNotExist
from django.db import models
from django.db.models.functions import Coalesce
from django.utils.translation import gettext_lazy as _

from goiter_authz._core.constants import ROOT, Accessor, Scope
from goiter_authz._core.exceptions import PolicyError
from goiter_authz._core.keys import MAX_KEY_LENGTH, RowRef
from goiter_authz._core.wording import display_name
from goiter_authz.models._fields import ExactCharField, optional_key
from goiter_authz.models._references import (
    ColumnValues,
    content_type_id,
    describe_row,
    fetch_row,
    hidden_name,
    name_of_row,
    policy_database,
    ref_to,
    set_columns,
    stored_ref,
)
from goiter_authz.models._services import services

MAX_NAME_LENGTH = 200

# The natural key of a group or a role is its name, then its scope's app label, model and key.
NAMED_ROW_KEY_PARTS = 4

_Row = TypeVar("_Row", bound="PolicyRow")


class PolicyRow(models.Model):
    """A row of the policy. It is saved and deleted in a transaction, on behalf of ``by``."""

    # The host's rows that this row refers to, if they were loaded in bulk so that naming them
    # takes no query. None stands for a row that has been deleted.
    _prefetched_rows: Mapping[RowRef, models.Model | None] = {}
    # Those of them, and of its groups and roles, that must go unnamed to the row's present reader.
    _hidden_refs: frozenset[RowRef] = frozenset()

    objects: ClassVar[models.Manager[Any]] = models.Manager()

    class Meta:
        abstract = True
        # Django's own related managers update rows through it, as in ``group.rules.add(rule)``.
        base_manager_name = "objects"

    def save(self, *args: Any, by: Accessor | None = None, **kwargs: Any) -> None:
        """Save the row. With ``by``, the change is refused unless that accessor may delegate it."""
        # Validation on pre_save takes locks, which must be held until the row is written.
        with services().policy_transaction(by, kwargs.get("using")):
            services().authorize_save(by, self, kwargs.get("update_fields"))
            super().save(*args, **kwargs)

    def delete(
        self, *args: Any, by: Accessor | None = None, **kwargs: Any
    ) -> tuple[int, dict[str, int]]:
        """Delete the row. With ``by``, it is refused unless that accessor may make the change."""
        with services().policy_transaction(by, kwargs.get("using")):
            services().authorize_delete(by, self)
            return super().delete(*args, **kwargs)

    # Django's own async methods would not pass ``by`` on.
    async def asave(self, *args: Any, **kwargs: Any) -> None:
        await sync_to_async(self.save)(*args, **kwargs)

    async def adelete(self, *args: Any, **kwargs: Any) -> tuple[int, dict[str, int]]:
        return await sync_to_async(self.delete)(*args, **kwargs)

    def _describe(self, ref: RowRef) -> str:
        """Name one of the host's rows, with no query if it was loaded in bulk."""
        if ref in self._hidden_refs:
            return hidden_name(ref.model)
        if ref in self._prefetched_rows:
            return name_of_row(ref, self._prefetched_rows[ref])
        return describe_row(ref)

    def _name_of(self, related: models.Model) -> str:
        """Name a user, a group or a role that this row has a foreign key to."""
        if RowRef(type(related), related.pk) in self._hidden_refs:
            return hidden_name(type(related))
        return display_name(related)

    def _copy_related_keys(self) -> None:
        """Take the keys of related rows that were saved after they were assigned to this one."""
        for field in self._meta.concrete_fields:
            if isinstance(field, models.ForeignKey) and getattr(self, field.attname) is None:
                related = field.get_cached_value(self, default=None)
                if related is not None:
                    setattr(self, field.name, related)


class PolicyQuerySet(models.QuerySet[_Row]):
    """Lets ``create()`` take ``by=``, and validates and audits bulk writes, as ``save()`` does."""

    _db: str | None

    def create(self, *, by: Accessor | None = None, **values: Any) -> _Row:
        if by is None:
            return super().create(**values)
        row = self.model(**values)
        row.save(force_insert=True, by=by)
        return row

    def bulk_create(
        self,
        objs: Iterable[_Row],
        batch_size: int | None = None,
        ignore_conflicts: bool = False,
        update_conflicts: bool = False,
        update_fields: Collection[str] | None = None,
        unique_fields: Collection[str] | None = None,
    ) -> list[_Row]:
        rows = list(objs)
        options = (batch_size, ignore_conflicts, update_conflicts, update_fields, unique_fields)
        if not rows or not self._writes_to_policy_database():
            return super().bulk_create(rows, *options)
        with services().checked_insert(self.model, rows, ignore_conflicts or update_conflicts):
            return super().bulk_create(rows, *options)

    def bulk_update(
        self, objs: Iterable[_Row], fields: Iterable[str], batch_size: int | None = None
    ) -> int:
        # Django calls update() for each batch. This savepoint lets a caller go on if one fails.
        with services().policy_transaction(None, self._db):
            return super().bulk_update(objs, fields, batch_size)

    def update(self, **values: Any) -> int:
        if not self._writes_to_policy_database():
            return super().update(**values)
        if "id" in values or "pk" in values:
            raise PolicyError(f"The key of a {self.model._meta.verbose_name} cannot be changed.")
        keys = list(self.using(policy_database()).values_list("pk", flat=True))
        with services().checked_update(self.model, keys):
            # Limited to the rows that are checked, whatever has come to match the filter since.
            checked_rows = self.filter(services().has_key_among(self.model, keys))
            return super(PolicyQuerySet, checked_rows).update(**values)

    def _writes_to_policy_database(self) -> bool:
        """No decision reads a copy of these tables in another database."""
        return self._db in (None, policy_database())


def scope_columns(scope: Scope | None) -> ColumnValues:
    """Return the column values that store a scope. None means ``ROOT``."""
    if scope is ROOT or scope is None:
        return {"scope_type_id": None, "scope_id": ""}
    ref = ref_to(scope)
    return {"scope_type_id": content_type_id(ref.model), "scope_id": str(ref.key)}


class ScopedRow(PolicyRow):
    """A row that belongs to a scope. ``ROOT`` is stored as no type and an empty id."""

    scope_type = optional_key(ContentType)
    scope_type_id: int | None
    scope_id = ExactCharField(max_length=MAX_KEY_LENGTH, blank=True, default="")

    class Meta:
        abstract = True
        constraints = [
            # Otherwise a row that had lost its scope's type would be read as being at ROOT.
            models.CheckConstraint(
                condition=models.Q(scope_type__isnull=False) | models.Q(scope_id=""),
                name="authz_%(class)s_scope_has_type",
            )
        ]

    @property
    def scope(self) -> Scope:
        """The scope object, which is loaded on each access, or ``ROOT``."""
        ref = self._scope_ref
        if ref is None:
            return ROOT
        return fetch_row(ref)

    @scope.setter
    def scope(self, scope: Scope | None) -> None:
        set_columns(self, scope_columns(scope))

    @property
    def _scope_ref(self) -> RowRef | None:
        """The scope, without loading it. None is ``ROOT``."""
        if self.scope_type_id is None:
            return None
        return stored_ref(self.scope_type_id, self.scope_id)

    @_scope_ref.setter
    def _scope_ref(self, ref: RowRef | None) -> None:
        if ref is None:
            self.scope_type_id = None
            self.scope_id = ""
        else:
            self.scope_type_id = content_type_id(ref.model)
            self.scope_id = str(ref.key)

    def _scope_text(self) -> str:
        """Name the scope for a message, even if it or its model no longer exists."""
        try:
            ref = self._scope_ref
        except ObjectDoesNotExist:
            return "a missing scope"
        if ref is None:
            return "ROOT"
        return self._describe(ref)


class ScopedRowQuerySet(PolicyQuerySet[_Row]):
    """Accepts ``scope=`` as a lookup, so that ``get_or_create()`` takes what ``create()`` does."""

    def filter(self, *args: Any, **kwargs: Any) -> Self:
        return super().filter(*args, **_expand_scope_lookup(kwargs))

    def exclude(self, *args: Any, **kwargs: Any) -> Self:
        return super().exclude(*args, **_expand_scope_lookup(kwargs))


def _expand_scope_lookup(lookups: ColumnValues) -> ColumnValues:
    if "scope" in lookups:
        scope = lookups.pop("scope")
        lookups.update(scope_columns(scope))
    return lookups


class NamedRow(ScopedRow):
    """A group or a role: a row whose name is unique in its scope."""

    name = ExactCharField(max_length=MAX_NAME_LENGTH)
    # scope_type, with 0 for ROOT. The unique index needs it, because nulls never collide there.
    scope_slot = models.GeneratedField(
        expression=Coalesce("scope_type", 0, output_field=models.IntegerField()),
        output_field=models.IntegerField(),
        db_persist=True,
        serialize=False,
    )
    # The rule file that made the row, if one did.
    source = ExactCharField(max_length=255, blank=True, default="", editable=False)

    class Meta(ScopedRow.Meta):
        abstract = True
        constraints = [
            *ScopedRow.Meta.constraints,
            models.UniqueConstraint(
                fields=["scope_id", "name", "scope_slot"],
                name="authz_%(class)s_name_in_scope",
                violation_error_message=_("This name is taken in this scope."),
            ),
            models.CheckConstraint(condition=~models.Q(name=""), name="authz_%(class)s_has_name"),
        ]

    def __str__(self) -> str:
        return str(self.name)

    def natural_key(self) -> tuple[str, ...]:
        if self.scope_type is None:
            return (self.name, "", "", self.scope_id)
        app_label, model_name = self.scope_type.natural_key()
        return (self.name, app_label, model_name, self.scope_id)


class NamedManager(models.Manager[_Row]):
    def get_queryset(self) -> ScopedRowQuerySet[_Row]:
        return ScopedRowQuerySet(self.model, using=self._db)

    def get_by_natural_key(self, name: str, app_label: str, model: str, scope_id: str) -> _Row:
        if not model:  # the scope is ROOT
            return self.get(name=name, scope_type=None)
        return self.get(
            name=name, scope_type__app_label=app_label, scope_type__model=model, scope_id=scope_id
        )
