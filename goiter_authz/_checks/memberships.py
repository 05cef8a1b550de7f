"""Checks of the host's membership tables, and of managers that hide rows which give access."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from django.core.checks import CheckMessage, Error, Warning
from django.db.models import Field, Model, QuerySet
from django.db.models.expressions import Col

from goiter_authz._checks.registered_models import check_models
from goiter_authz._checks.settings import check_settings
from goiter_authz._core.membership_tables import (
    BadMembership,
    membership_registrations,
    membership_tables,
    resolve_membership,
)
from goiter_authz._core.model_config import all_model_configs
from goiter_authz._core.read_columns import columns_along, columns_in
from goiter_authz._core.settings import get_setting
from goiter_authz._languages.dead_rules.diagnosis import find_problems
from goiter_authz._maintenance.dead_rules import uses_in_membership_tables
from goiter_authz.managers import StrictScopedManager

_ARGUMENTS_HINT = (
    "user= is a foreign key path to a user, and scope= one to a registered model. role= is a path "
    "to text or to a Role. where= is a Q over the table's fields and relations, with no subquery."
)


def check_memberships(**kwargs: Any) -> list[CheckMessage]:
    if check_settings() or check_models():
        return []  # those errors must be fixed first
    errors = list(_registration_errors())
    if errors:
        return errors
    return [*_dead_actions(), *_hidden_seats(), *_hidden_owner_links()]


def _registration_errors() -> Iterator[CheckMessage]:
    for number, registration in enumerate(membership_registrations):
        try:
            resolve_membership(number, registration)
        except BadMembership as error:
            yield Error(
                str(error), hint=_ARGUMENTS_HINT, obj=registration.model, id="goiter_authz.E040"
            )


def _dead_actions() -> Iterator[CheckMessage]:
    hint = "Mend the action, or declare it in Meta.permissions or register(actions=...)."
    # Roles are in the database, which a system check must not need.
    for problem in find_problems(uses_in_membership_tables(), find_role=lambda use: None):
        if get_setting("STRICT_ACTIONS"):
            yield Error(problem, hint=hint, id="goiter_authz.E041")
        else:
            yield Warning(problem, hint=hint, id="goiter_authz.W040")


def _hidden_seats() -> Iterator[CheckMessage]:
    for table in membership_tables():
        tested = {column.field for column in columns_in(table.model, table.where)}
        models = dict.fromkeys([table.model])
        for path in (table.user_path, table.scope_path):
            models.update(dict.fromkeys(_links_along(table.model, path)))
        for model in models:
            untested = _fields_that_hide_rows(model) - tested
            if untested:
                yield Warning(
                    f"{_hiding(model, untested)}, but they still give access by the membership "
                    f"table {table.model._meta.label}.",
                    hint="Managers are not used. Add the manager's filter to where=.",
                    obj=table.model,
                    id="goiter_authz.W041",
                )


def _hidden_owner_links() -> Iterator[CheckMessage]:
    for config in all_model_configs():
        for owner in config.owners:
            for model in _links_along(config.model, owner.path):
                fields = _fields_that_hide_rows(model)
                if fields and model not in config.lineage:
                    yield Warning(
                        f"{_hiding(model, fields)}, but they still make owners by "
                        f"owner={owner.path!r}.",
                        hint="Managers are not used. Delete such rows, or use "
                        "register_membership() with where= in place of this owner.",
                        obj=config.model,
                        id="goiter_authz.W042",
                    )


def _links_along(model: type[Model], path: str) -> list[type[Model]]:
    """The models whose rows hold the keys that a path follows."""
    columns = columns_along(model, path)
    return list(dict.fromkeys(column.table for column in columns if column.field.is_relation))


def _hiding(model: type[Model], fields: set[Field[Any, Any]]) -> str:
    names = ", ".join(sorted(repr(field.name) for field in fields))
    return f"The default manager of {model._meta.label} hides rows by {names}"


def _fields_that_hide_rows(model: type[Model]) -> set[Field[Any, Any]]:
    """The fields that the filter of a model's default manager reads."""
    if isinstance(model._default_manager, StrictScopedManager):
        return set()  # that is an error of its own
    try:
        rows: QuerySet[Model] = model._default_manager.all()
    except Exception:
        return set()  # it needs a request or a tenant, so its filter cannot be seen from here
    fields = set()
    pending: list[object] = [rows.query.where]
    while pending:
        node = pending.pop()
        if isinstance(node, Col):
            fields.add(node.target)
        elif hasattr(node, "get_source_expressions"):
            pending += node.get_source_expressions()
    return fields
