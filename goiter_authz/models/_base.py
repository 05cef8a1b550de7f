"""What the policy tables share."""

from collections.abc import Mapping
from typing import Any, Self, TypeVar

from asgiref.sync import sync_to_async
from django.contrib.contenttypes.models import ContentType
from django.core.exceptions import ObjectDoesNotExist
from django.db import models
from django.db.models.functions import Coalesce
from django.utils.translation import gettext_lazy as _

from goiter_authz._core.constants import ROOT, Accessor, Scope
from goiter_authz._core.keys import MAX_KEY_LENGTH, RowRef
from goiter_authz._core.wording import display_name
from goiter_authz.models._fields import ExactCharField, optional_key
from goiter_authz.models._references import (
    content_type_id,
    describe_row,
    fetch_row,
    name_of_row,
    ref_to,
    stored_ref,
)
from goiter_authz.models._services import services

MAX_NAME_LENGTH = 200

_M = TypeVar("_M", bound=models.Model)


class PolicyRow(models.Model):
    # Host rows that were read ahead for a list of such rows. None is one that is gone.
    _hosts: Mapping[RowRef, models.Model | None] = {}

    class Meta:
        abstract = True

    def save(self, *args: Any, by: Accessor | None = None, **kwargs: Any) -> None:
        """With ``by``, the change is refused unless that accessor may delegate it."""
        # The guards on pre_save take locks, which must last until the row is in.
        with services().policy_transaction(by, kwargs.get("using")):
            services().authorize_save(by, self, kwargs.get("update_fields"))
            super().save(*args, **kwargs)

    def delete(self, *args: Any, by: Accessor | None = None, **kwargs: Any) -> Any:
        with services().policy_transaction(by, kwargs.get("using")):
            services().authorize_delete(by, self)
            return super().delete(*args, **kwargs)

    async def asave(self, *args: Any, **kwargs: Any) -> None:
        await sync_to_async(self.save)(*args, **kwargs)

    async def adelete(self, *args: Any, **kwargs: Any) -> Any:
        return await sync_to_async(self.delete)(*args, **kwargs)

    def _describe(self, ref: RowRef) -> str:
        return name_of_row(ref, self._hosts[ref]) if ref in self._hosts else describe_row(ref)


def scope_columns(scope: Scope | None) -> dict[str, Any]:
    if scope is ROOT or scope is None:
        return {"scope_type_id": None, "scope_id": ""}
    ref = ref_to(scope)
    return {"scope_type_id": content_type_id(ref.model), "scope_id": str(ref.key)}


def _by_scope(lookups: dict[str, Any]) -> dict[str, Any]:
    if "scope" in lookups:
        lookups.update(scope_columns(lookups.pop("scope")))
    return lookups


class PolicyQuerySet(models.QuerySet[_M]):
    def create(self, *, by: Accessor | None = None, **values: Any) -> _M:
        if by is None:
            return super().create(**values)
        row: Any = self.model(**values)
        row.save(force_insert=True, by=by)
        return row  # type: ignore[no-any-return]


class ScopeLookup(PolicyQuerySet[_M]):
    """Lets ``scope=`` be a lookup, so that ``get`` and ``get_or_create`` mirror ``create``."""

    def filter(self, *args: Any, **kwargs: Any) -> Self:
        return super().filter(*args, **_by_scope(kwargs))

    def exclude(self, *args: Any, **kwargs: Any) -> Self:
        return super().exclude(*args, **_by_scope(kwargs))


class ScopedRow(PolicyRow):
    scope_type = optional_key(ContentType)
    scope_type_id: int | None
    scope_id = ExactCharField(max_length=MAX_KEY_LENGTH, blank=True, default="")

    class Meta:
        abstract = True
        constraints = [
            models.CheckConstraint(
                condition=models.Q(scope_type__isnull=False) | models.Q(scope_id=""),
                name="authz_%(class)s_scope_has_type",
            )
        ]

    @property
    def scope(self) -> Scope:
        ref = self._scope_ref
        return fetch_row(ref) if ref else ROOT

    @scope.setter
    def scope(self, scope: Scope | None) -> None:
        for name, value in scope_columns(scope).items():
            setattr(self, name, value)

    @property
    def _scope_ref(self) -> RowRef | None:
        if self.scope_type_id is None:
            return None
        return stored_ref(self.scope_type_id, self.scope_id)

    @_scope_ref.setter
    def _scope_ref(self, ref: RowRef | None) -> None:
        self.scope_type_id = content_type_id(ref.model) if ref else None
        self.scope_id = str(ref.key) if ref else ""

    def _scope_text(self) -> str:
        try:
            ref = self._scope_ref
        except ObjectDoesNotExist:
            return "a missing scope"
        return self._describe(ref) if ref else "ROOT"


class NamedManager(models.Manager[_M]):
    def get_queryset(self) -> ScopeLookup[_M]:
        return ScopeLookup(self.model, using=self._db)

    def get_by_natural_key(self, name: str, app_label: str, model: str, scope_id: str) -> _M:
        if not model:
            return self.get(name=name, scope_type=None)
        return self.get(
            name=name, scope_type__app_label=app_label, scope_type__model=model, scope_id=scope_id
        )


class NamedRow(ScopedRow):
    """A thing whose name is unique in its scope."""

    name = ExactCharField(max_length=MAX_NAME_LENGTH)
    # Nulls never collide in a unique index, so ROOT needs a value there.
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
        scope_type = self.scope_type.natural_key() if self.scope_type else ("", "")
        return (self.name, *scope_type, self.scope_id)


class LinkManager(models.Manager[_M]):
    def get_by_natural_key(self, *key: str) -> _M:
        link: Any = self.model
        ends = link._meta.get_field(link.ends[0]).related_model.objects.db_manager(self.db)
        pair = (ends.get_by_natural_key(*key[:4]), ends.get_by_natural_key(*key[4:]))
        return self.get(**dict(zip(link.ends, pair, strict=True)))


class Link(PolicyRow):
    """An edge of a hierarchy: whatever the second end holds, the first holds too."""

    ends: tuple[str, str]
    source = ExactCharField(max_length=255, blank=True, default="", editable=False)

    class Meta:
        abstract = True

    def __str__(self) -> str:
        return " -> ".join(display_name(getattr(self, end)) for end in self.ends)

    def natural_key(self) -> tuple[str, ...]:
        return tuple(part for end in self.ends for part in getattr(self, end).natural_key())


def link_constraints(start: str, end: str) -> list[models.BaseConstraint]:
    return [
        models.UniqueConstraint(fields=[start, end], name="authz_%(class)s_once"),
        models.CheckConstraint(
            condition=~models.Q(**{start: models.F(end)}), name="authz_%(class)s_no_loop"
        ),
    ]
