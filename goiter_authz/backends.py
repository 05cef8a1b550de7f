"""``user.has_perm`` and its relatives, answered by the engine."""

from collections.abc import Callable
from typing import Any

from asgiref.sync import sync_to_async
from django.apps import apps
from django.contrib.auth import get_backends
from django.contrib.auth.backends import BaseBackend, ModelBackend
from django.contrib.auth.models import Permission
from django.core.exceptions import PermissionDenied
from django.db.models import Model, QuerySet

from goiter_authz._core.actions import permissions, permissions_of
from goiter_authz._core.operator import Operator
from goiter_authz._core.registry import entry_for, is_guarded
from goiter_authz._core.rule import Rule
from goiter_authz._core.user_model import user_model
from goiter_authz._engine.accessor_context import Inquiry
from goiter_authz._engine.checks import evaluate as check
from goiter_authz._engine.checks.requirements import declaring, is_ours
from goiter_authz._engine.lists import list_objects as lists
from goiter_authz._engine.lists import list_users as who

__all__ = ["AuthzBackend"]


class AuthzBackend(BaseBackend):
    """List it first: for a registered model its no is final. It signs nobody in."""

    def get_user(self, user_id: Any) -> Any:
        # force_login() records the first backend, so the next one must find the user.
        others = (b for b in get_backends() if not isinstance(b, AuthzBackend))
        return next((b for b in others if hasattr(b, "get_user")), ModelBackend()).get_user(user_id)

    def has_perm(self, user_obj: Any, perm: str, obj: Any = None) -> bool:
        final = is_ours(perm, obj)
        if not final and (obj is not None or perm in permissions()):
            return False
        if not _is_target(obj):
            raise PermissionDenied
        if final:
            if not check.is_allowed(Inquiry(user_obj), perm, obj):
                raise PermissionDenied
            return True
        verdict = check.judge(Inquiry(user_obj), perm, obj)
        if verdict.rule and not verdict.allowed:
            raise PermissionDenied
        return verdict.allowed

    async def ahas_perm(self, user_obj: Any, perm: str, obj: Any = None) -> bool:
        return await sync_to_async(self.has_perm)(user_obj, perm, obj)

    def has_module_perms(self, user_obj: Any, app_label: str) -> bool:
        inquiry = Inquiry(user_obj)
        for name in permissions():
            if name.startswith(f"{app_label}.") and any(
                lists.can_any(inquiry, name, entry.model, None) for entry, _ in declaring(name)
            ):
                return True
        models = [model for model in apps.get_models() if model._meta.app_label == app_label]
        if models and all(map(is_guarded, models)):
            raise PermissionDenied
        return False

    async def ahas_module_perms(self, user_obj: Any, app_label: str) -> bool:
        return await sync_to_async(self.has_module_perms)(user_obj, app_label)

    def get_all_permissions(self, user_obj: Any, obj: Any = None) -> set[str]:
        return _held(user_obj, obj, lambda rule: True)

    async def aget_all_permissions(self, user_obj: Any, obj: Any = None) -> set[str]:
        return await sync_to_async(self.get_all_permissions)(user_obj, obj)

    def get_user_permissions(self, user_obj: Any, obj: Any = None) -> set[str]:
        return _held(user_obj, obj, lambda rule: not _is_a_groups(rule))

    def get_group_permissions(self, user_obj: Any, obj: Any = None) -> set[str]:
        return _held(user_obj, obj, _is_a_groups)

    def with_perm(
        self,
        perm: str | Permission,
        is_active: bool | None = True,
        include_superusers: bool = True,
        obj: Any = None,
    ) -> QuerySet[Any]:
        if isinstance(perm, Permission):
            perm = f"{perm.content_type.app_label}.{perm.codename}"
        users = who.who_can(perm, obj, is_active=is_active, superusers=include_superusers)
        return user_model()._default_manager.filter(users)


def _operator_has_perm(operator: Operator, perm: str, obj: Any) -> bool:
    """No other backend knows operators."""
    try:
        return AuthzBackend().has_perm(operator, perm, obj)
    except PermissionDenied:
        return False


def _is_target(obj: object) -> bool:
    return obj is None or issubclass(obj if isinstance(obj, type) else obj.__class__, Model)


def _is_a_groups(rule: Rule) -> bool:
    return rule.accessor.kind in ("group", "auth_group")


def _held(user: Any, obj: Any, counts: Callable[[Rule], bool]) -> set[str]:
    """The declared permissions that ``has_perm`` grants, through an allow that counts."""
    if obj is None:
        names = [name for name in permissions() if declaring(name)]
    else:
        entry = _is_target(obj) and entry_for(obj if isinstance(obj, type) else obj.__class__)
        names = list(permissions_of(entry)) if entry else []
    inquiry = Inquiry(user)
    verdicts = {name: check.judge(inquiry, name, obj) for name in names}
    return {
        name
        for name, verdict in verdicts.items()
        if verdict.allowed
        and (inquiry.settled or any(counts(rule) for rule in verdict.applied if not rule.deny))
    }
