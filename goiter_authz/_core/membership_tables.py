"""The host's own tables of who belongs to which scope, and what their registrations mean.

A row of such a table that passes ``where`` is called a *seat*, to tell it from a ``GroupMember``.
``register_membership()`` only records its arguments. They are interpreted on first use, because
the scope's model may not have been registered yet.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

from django.core.exceptions import (
    FieldDoesNotExist,
    FieldError,
    ImproperlyConfigured,
    ValidationError,
)
from django.db.models import CharField, ForeignKey, Model, Q, QuerySet, TextField

from goiter_authz._core.action_names import clean_action
from goiter_authz._core.exceptions import PolicyError
from goiter_authz._core.field_paths import InvalidPath, fields_along, resolve_foreign_key_path
from goiter_authz._core.model_config import ModelConfig, get_model_config, require_model_config
from goiter_authz._core.read_columns import (
    ReadColumn,
    columns_along,
    columns_in,
    columns_of_child_row,
    reads_the_clock,
)
from goiter_authz._core.registry import concrete_model, notify_registry_changed, registry_cache
from goiter_authz._core.user_model import user_model


class BadMembership(ImproperlyConfigured):
    """The arguments of a ``register_membership()`` call cannot be used."""


class MembershipRegistration(NamedTuple):
    """The arguments of one ``register_membership()`` call."""

    model: type[Model]
    user: str
    scope: str
    where: Q
    actions: tuple[str, ...]
    role: str | None


membership_registrations: list[MembershipRegistration] = []


def register_membership(
    model: type[Model],
    *,
    user: str,
    scope: str,
    where: Q | None = None,
    actions: str | Iterable[str] = (),
    role: str | None = None,
) -> None:
    """Read who belongs where from a table of your own. Call it from the app's ``access.py``.

    ``user`` and ``scope`` are foreign key paths, to a user and to a registered model. Each row that
    passes ``where`` makes its user a member of its scope, with ``actions`` on everything in it.
    ``role`` is the path to a role's name, or to a ``Role``, whose actions the member holds too.

    Call it several times for a table whose rows give different things.
    """
    is_model = isinstance(model, type) and issubclass(model, Model)
    if not is_model or model._meta.abstract:
        raise ImproperlyConfigured(
            f"register_membership() takes a model with a table, not {model!r}."
        )
    registration = MembershipRegistration(
        model=concrete_model(model),
        user=user,
        scope=scope,
        where=Q() if where is None else where,
        actions=_clean_actions(model, actions),
        role=role,
    )
    if registration not in membership_registrations:
        membership_registrations.append(registration)
    notify_registry_changed()


def _clean_actions(model: type[Model], actions: object) -> tuple[str, ...]:
    place = f"actions= of the membership table {model._meta.label}"
    if isinstance(actions, str) or not isinstance(actions, Iterable):
        actions = [actions]
    cleaned = []
    for action in actions:
        if not isinstance(action, str):
            raise ImproperlyConfigured(
                f"{place} takes names such as 'view', not {action!r}. For roles, use role=."
            )
        try:
            cleaned.append(clean_action(action))
        except PolicyError as error:
            raise ImproperlyConfigured(f"{place}: {error}") from None
    return tuple(cleaned)


@dataclass(frozen=True, eq=False)
class MembershipTable:
    """What one registration means. A model that is registered twice has two of these."""

    number: int  # its place among ``membership_tables()``
    model: type[Model]
    user_path: str  # empty if the table is that of the users
    scope_path: str
    scope_model: type[Model]
    where: Q
    actions: frozenset[str]
    role_path: str | None
    has_role_key: bool  # ``role_path`` ends at a key to Role, and not at a name
    columns: frozenset[ReadColumn]  # all that the paths and ``where`` read, in whatever table
    reads_the_clock: bool

    @property
    def scope_config(self) -> ModelConfig:
        return require_model_config(self.scope_model)

    @property
    def user_lookup(self) -> str:
        return f"{self.user_path}__pk" if self.user_path else "pk"

    @property
    def scope_lookup(self) -> str:
        return f"{self.scope_path}__pk"

    @property
    def has_role_name(self) -> bool:
        return self.role_path is not None and not self.has_role_key


@registry_cache
def membership_tables() -> tuple[MembershipTable, ...]:
    """Every registration, interpreted. Raises ``BadMembership`` if one cannot be."""
    return tuple(
        resolve_membership(number, registration)
        for number, registration in enumerate(membership_registrations)
    )


def resolve_membership(number: int, registration: MembershipRegistration) -> MembershipTable:
    model = registration.model
    user_path = _resolve_user(model, registration.user)
    scope_path, scope_model = _resolve_scope(model, registration.scope)
    has_role_key = registration.role is not None and _is_role_key(model, registration.role)

    columns = _resolve_where(model, registration.where)
    columns.update(columns_of_child_row(model))
    for path in (user_path, scope_path, registration.role):
        if path:
            columns.update(columns_along(model, path))
    return MembershipTable(
        number=number,
        model=model,
        user_path=user_path,
        scope_path=scope_path,
        scope_model=scope_model,
        where=registration.where,
        actions=frozenset(registration.actions),
        role_path=registration.role,
        has_role_key=has_role_key,
        columns=frozenset(columns),
        reads_the_clock=reads_the_clock(registration.where),
    )


def _mistake(model: type[Model], name: str, value: object, problem: object) -> BadMembership:
    return BadMembership(f"{name}={value!r} of the membership table {model._meta.label}: {problem}")


def _resolve_key_path(model: type[Model], name: str, path: object) -> tuple[str, type[Model]]:
    if not isinstance(path, str):
        raise _mistake(model, name, path, "it is not a field path.")
    try:
        return resolve_foreign_key_path(model, path)
    except InvalidPath as error:
        raise _mistake(model, name, path, error) from None


def _resolve_user(model: type[Model], user: object) -> str:
    if user == "pk" and issubclass(model, user_model()):
        return ""
    path, end_model = _resolve_key_path(model, "user", user)
    if not issubclass(end_model, user_model()):
        raise _mistake(model, "user", user, f"it ends at {end_model._meta.label}, not at a user.")
    return path


def _resolve_scope(model: type[Model], scope: object) -> tuple[str, type[Model]]:
    path, end_model = _resolve_key_path(model, "scope", scope)
    if get_model_config(end_model) is None:
        problem = f"it ends at {end_model._meta.label}, which is not registered."
        raise _mistake(model, "scope", scope, problem)
    return path, end_model


def _is_role_key(model: type[Model], role: object) -> bool:
    """True for a path to a ``Role``, and False for one to text. Anything else is a mistake."""
    if not isinstance(role, str):
        raise _mistake(model, "role", role, "it is not a field path.")
    prefix, _separator, name = role.rpartition("__")
    try:
        holder = resolve_foreign_key_path(model, prefix).model if prefix else model
        (field,) = fields_along(holder, name)
    except (FieldDoesNotExist, InvalidPath) as error:
        raise _mistake(model, "role", role, error) from None

    if isinstance(field, CharField | TextField):
        return False
    # By label, because our models import this layer.
    is_key = isinstance(field, ForeignKey)
    if is_key and concrete_model(field.related_model)._meta.label == "goiter_authz.Role":
        return True
    raise _mistake(model, "role", role, "it is neither text nor a foreign key to a Role.")


def _resolve_where(model: type[Model], where: object) -> set[ReadColumn]:
    if not isinstance(where, Q):
        raise _mistake(model, "where", where, "it is not a Q object.")
    try:
        columns = columns_in(model, where)
        query = QuerySet(model).filter(where).query
    except (FieldError, InvalidPath, TypeError, ValidationError, ValueError) as error:
        raise BadMembership(
            f"where= of the membership table {model._meta.label}: {error}"
        ) from None
    if query.where.contains_aggregate or query.where.contains_over_clause:
        raise _mistake(model, "where", where, "it must be about one row at a time.")
    return columns
