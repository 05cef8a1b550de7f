"""Warns of Django permissions that people hold, and that do not count on a registered model."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from typing import Any, NamedTuple

from django.core.checks import CheckMessage, Warning
from django.core.exceptions import ImproperlyConfigured
from django.db import DatabaseError, connections, transaction
from django.db.models import Model

from goiter_authz._core.rule import ON_MODEL
from goiter_authz._core.settings import get_setting
from goiter_authz._core.user_model import user_relation
from goiter_authz._engine.arguments import models_declaring
from goiter_authz._maintenance.import_sources import permission_tables
from goiter_authz.models import RoleAccess
from goiter_authz.models._references import policy_database, unfiltered
from goiter_authz.models._role_access import ALLOW

_HINT = (
    "If they are meant to hold on every object in every tenant, turn them into rules with "
    "'manage.py authz import-permissions'. If not, as under DRF's DjangoObjectPermissions, "
    "grant narrower rules and take these permissions away."
)


class _Holding(NamedTuple):
    """A user's or an ``auth.Group``'s action on a whole model."""

    user_key: object
    group_key: object
    app_label: str
    model_name: str
    action: str


def check_model_permissions(
    databases: Sequence[str] | None = None, **kwargs: Any
) -> list[CheckMessage]:
    """Like Django's own checks that query, it runs only when it is given the database."""
    if not databases or policy_database() not in databases:
        return []
    try:
        if get_setting("MODEL_PERMISSIONS"):
            return []
        # On PostgreSQL, a failed query would spoil a transaction that the caller has open.
        with transaction.atomic(using=policy_database()):
            names_by_model = _ignored_permissions()
    except DatabaseError:
        return []  # it cannot be reached, or is partly migrated, and "migrate" must still run
    except ImproperlyConfigured:
        return []  # other checks report that

    warnings: list[CheckMessage] = []
    for model, names in names_by_model.items():
        message = (
            f"{model._meta.label} is registered, so these Django permissions, which people hold, "
            f"do not count: {', '.join(sorted(names))}."
        )
        warnings.append(Warning(message, hint=_HINT, obj=model, id="goiter_authz.W010"))
    return warnings


def _ignored_permissions() -> dict[type[Model], set[str]]:
    """The permissions on each registered model for which some holder has no rule instead."""
    existing_tables = connections[policy_database()].introspection.table_names(include_views=True)
    replaced = _model_level_allows(existing_tables)

    names_by_model: dict[type[Model], set[str]] = defaultdict(set)
    for user_key, group_key, name in _held_permissions(existing_tables):
        for config, action in models_declaring(name):
            options = config.model._meta
            holding = _Holding(
                user_key, group_key, options.app_label, str(options.model_name), action
            )
            if holding not in replaced:
                names_by_model[config.model].add(name)
    return names_by_model


def _held_permissions(existing_tables: Collection[str]) -> Iterator[tuple[object, object, str]]:
    """A user's key or a group's key, with the name of a permission that they hold."""
    groups_field = user_relation("groups")
    for table in permission_tables():
        if table.model._meta.db_table not in existing_tables:
            continue
        rows = unfiltered(table.model)
        if not table.holder_is_user:
            if groups_field is None or groups_field.remote_field.through is None:
                continue
            memberships = unfiltered(groups_field.remote_field.through)
            rows = rows.filter(group__in=memberships.values(groups_field.m2m_reverse_field_name()))

        for holder_key, app_label, codename in rows.values_list(
            table.holder_field, "permission__content_type__app_label", "permission__codename"
        ):
            if table.holder_is_user:
                yield holder_key, None, f"{app_label}.{codename}"
            else:
                yield None, holder_key, f"{app_label}.{codename}"


def _model_level_allows(existing_tables: Collection[str]) -> set[_Holding]:
    """In any scope: a rule for one tenant shows that somebody has replaced the permission."""
    if RoleAccess._meta.db_table not in existing_tables:
        return set()  # this is the "migrate" that installs the package
    rules = unfiltered(RoleAccess).filter(effect=ALLOW, target_kind=ON_MODEL)
    rows = rules.values_list(
        "user_id", "auth_group_id", "target_type__app_label", "target_type__model", "action"
    )
    return {_Holding(*row) for row in rows.distinct()}
