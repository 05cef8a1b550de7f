"""Django's own permissions, where the rules leave the answer to them.

They answer for the permissions of unregistered models. They also answer for a name that no model
declares, unless a rule denies it.
"""

from collections.abc import Iterable
from typing import Any

from django.contrib.auth.backends import ModelBackend
from django.contrib.auth.models import Permission
from django.db.models import ManyToManyField, Q

from goiter_authz._core.actions import declared_permissions
from goiter_authz._core.user_model import user_model, user_relation
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._engine.arguments import models_declaring
from goiter_authz._engine.checks.evaluate import evaluate
from goiter_authz._engine.membership_filters import users_with_flag
from goiter_authz._engine.rules.loader import RuleLoader
from goiter_authz._engine.snapshot.reader import Snapshot
from goiter_authz._sql.filters import NO_ROWS
from goiter_authz.models._references import unfiltered


def held_by(accessor: object) -> set[str]:
    """All that Django's tables give. Like ``ModelBackend``, it remembers them on the user."""
    return held_directly(accessor) | held_through_groups(accessor)


def held_directly(accessor: Any) -> set[str]:  # the stubs know only the project's user model
    if not _is_saved_user(accessor) or _relation("user_permissions") is None:
        return set()
    return ModelBackend().get_user_permissions(accessor)


def held_through_groups(accessor: Any) -> set[str]:
    if not _is_saved_user(accessor) or _relation("groups") is None:
        return set()
    return ModelBackend().get_group_permissions(accessor)


def still_counting(context: AccessorContext, permissions: Iterable[str]) -> set[str]:
    """Those of an accessor's Django permissions that the rules do not overrule."""
    counting = set()
    for permission in permissions:
        if models_declaring(permission):
            continue
        if permission in declared_permissions() or not _is_denied(context, permission):
            counting.add(permission)
    return counting


def holders_filter(permission: str, is_active: bool | None) -> Q:
    """A filter for the users who hold a Django permission, and for whom it counts."""
    if models_declaring(permission):
        return NO_ROWS

    app_label, _dot, codename = permission.partition(".")
    # A collation may ignore case, which has_perm() does not, so the names are compared here.
    candidates = unfiltered(Permission).filter(content_type__app_label=app_label, codename=codename)
    permission_keys = []
    for key, *name in candidates.values_list("pk", "content_type__app_label", "codename"):
        if name == [app_label, codename]:
            permission_keys.append(key)

    holders = NO_ROWS
    for relation, lookup in (
        ("user_permissions", "user_permissions__in"),
        ("groups", "groups__permissions__in"),
    ):
        if _relation(relation) is not None:
            users = user_model()._base_manager.filter(**{lookup: permission_keys})
            holders |= Q(pk__in=users.values("pk"))
    if is_active is not None:
        holders &= users_with_flag("is_active", is_active, default=True)

    if permission not in declared_permissions() and _is_named_by_a_deny(permission):
        return _without_denied(holders, permission)
    return holders


def _without_denied(holders: Q, action: str) -> Q:
    """This asks for each holder, but only about a Permission row that no model declares."""
    keys = []
    for user in unfiltered(user_model()).filter(holders):
        context = AccessorContext(user)
        # A forced decision hides whether the deny reaches the user, so take it that it does.
        if context.forced_decision is None and not _is_denied(context, action):
            keys.append(user.pk)
    return Q(pk__in=keys)


def _is_named_by_a_deny(action: str) -> bool:
    rules = RuleLoader(Snapshot()).for_no_target(frozenset())
    return any(rule.deny and rule.names_action(action, None) for rule in rules)


def _is_denied(context: AccessorContext, action: str) -> bool:
    verdict = evaluate(context, action)
    return verdict.rule is not None and not verdict.allowed


def _is_saved_user(accessor: object) -> bool:
    return isinstance(accessor, user_model()) and accessor.pk is not None


def _relation(name: str) -> "ManyToManyField[Any, Any] | None":
    """None if the user model lacks the relation, or the flag that ``ModelBackend`` reads too."""
    if not hasattr(user_model(), "is_superuser"):
        return None
    return user_relation(name)
