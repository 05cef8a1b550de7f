"""The one interface through which model methods reach the layers above them.

``group.add(by=...)`` needs the code in ``_writes``, which itself imports the models. So the models
declare here what they need, and ``AppConfig.ready()`` binds the implementation. Until it has, a
call raises: a write must never go through unchecked because nothing was connected.
"""

from collections.abc import Callable, Collection, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from datetime import datetime
from typing import Any, Generic, TypeVar

from django.core.exceptions import AppRegistryNotReady
from django.db.models import Model, Q

from goiter_authz._core.constants import Accessor, FieldNames, Scope

# The models import this module, so it cannot name them. These stand in for them.
_Row = TypeVar("_Row", bound=Model)  # any row of the policy
_Link = TypeVar("_Link", bound=Model)  # GroupLink or RoleLink
_End = TypeVar("_End", bound=Model)  # the Group or Role at one end of a link
_Group = TypeVar("_Group", bound=Model)
_Rule = TypeVar("_Rule", bound=Model)


@dataclass(frozen=True)
class ModelServices(Generic[_Row, _Link, _End, _Group, _Rule]):
    """The functions that the models call. ``Accessor | None`` is always the ``by`` argument."""

    # (by, database alias)
    policy_transaction: Callable[[Accessor | None, str | None], AbstractContextManager[None]]
    # (by, row, update_fields) and (by, row). They raise if the accessor may not make the change.
    authorize_save: Callable[[Accessor | None, _Row, Collection[str] | None], None]
    authorize_delete: Callable[[Accessor | None, _Row], None]
    # (table, new rows, whether they may conflict with stored ones) and (table, keys). They
    # validate and audit the bulk write that is made inside them.
    checked_insert: Callable[[type[_Row], Sequence[_Row], bool], AbstractContextManager[None]]
    checked_update: Callable[[type[_Row], Sequence[int]], AbstractContextManager[None]]
    # (table, keys). A filter that takes any number of keys.
    has_key_among: Callable[[type[_Row], Sequence[int]], Q]
    # (link model, first end, second end, by)
    add_link: Callable[[type[_Link], _End, _End, Accessor | None], None]
    remove_link: Callable[[type[_Link], _End, _End, Accessor | None], None]
    # (group, members, expires_at, by) and (group, members, by)
    add_members: Callable[[_Group, Sequence[Model], datetime | None, Accessor | None], None]
    remove_members: Callable[[_Group, Sequence[Model], Accessor | None], None]
    # (member) and (group, model, recursive)
    groups_containing: Callable[[Model], Q]
    members_of_group: Callable[[_Group, type[Model], bool], Q]
    # (accessor, action, model, fields) and (model, scope)
    permitted_filter: Callable[[Accessor, str, type[Model], FieldNames], Q]
    in_scope_filter: Callable[[type[Model], Scope], Q]
    # A stored rule in words.
    rule_sentence: Callable[[_Rule], str]


_AnyServices = ModelServices[Any, Any, Any, Any, Any]
_bound: _AnyServices | None = None


def bind_services(implementation: _AnyServices) -> None:
    global _bound
    _bound = implementation


def services() -> _AnyServices:
    """Return the bound implementation, or raise if the app is not ready."""
    if _bound is None:
        raise AppRegistryNotReady(
            "goiter_authz is not ready yet. Use its models after django.setup(). To use them in "
            "an AppConfig.ready(), list goiter_authz before that app in INSTALLED_APPS."
        )
    return _bound
