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

from goiter_authz._core.actions import declared_permissions, permissions_of_model
from goiter_authz._core.registry import get_model_config, is_registered
from goiter_authz._core.rule import Rule
from goiter_authz._core.user_model import user_model
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._engine.arguments import is_about_registered_model, models_declaring
from goiter_authz._engine.checks.evaluate import evaluate
from goiter_authz._engine.checks.shortcut import is_allowed
from goiter_authz._engine.lists.list_objects import is_allowed_on_any
from goiter_authz._engine.lists.list_users import permitted_users_filter

__all__ = ["AuthzBackend"]


class AuthzBackend(BaseBackend):
    """List it first: for a registered model its no is final. It signs nobody in."""

    _accepts_operators = True

    def get_user(self, user_id: Any) -> Any:
        # force_login() records the first backend, so the next one must find the user.
        others = (b for b in get_backends() if not isinstance(b, AuthzBackend))
        return next((b for b in others if hasattr(b, "get_user")), ModelBackend()).get_user(user_id)

    def has_perm(self, user_obj: Any, perm: str, obj: Any = None) -> bool:
        final = is_about_registered_model(perm, obj)
        if not final and (obj is not None or perm in declared_permissions()):
            return False
        if not _is_target(obj):
            raise PermissionDenied
        if final:
            if not is_allowed(AccessorContext(user_obj), perm, obj):
                raise PermissionDenied
            return True
        verdict = evaluate(AccessorContext(user_obj), perm, obj)
        if verdict.rule and not verdict.allowed:
            raise PermissionDenied
        return verdict.allowed

    async def ahas_perm(self, user_obj: Any, perm: str, obj: Any = None) -> bool:
        return await sync_to_async(self.has_perm)(user_obj, perm, obj)

    def has_module_perms(self, user_obj: Any, app_label: str) -> bool:
        context = AccessorContext(user_obj)
        for name in declared_permissions():
            if name.startswith(f"{app_label}.") and any(
                is_allowed_on_any(context, name, config.model, None)
                for config, _ in models_declaring(name)
            ):
                return True
        models = [model for model in apps.get_models() if model._meta.app_label == app_label]
        if models and all(map(is_registered, models)):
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
        users = permitted_users_filter(
            perm, obj, is_active=is_active, superusers=include_superusers
        )
        return user_model()._default_manager.filter(users)


def _is_target(obj: object) -> bool:
    return obj is None or issubclass(obj if isinstance(obj, type) else obj.__class__, Model)


def _is_a_groups(rule: Rule) -> bool:
    return rule.accessor.kind in ("group", "auth_group")


def _held(user: Any, obj: Any, counts: Callable[[Rule], bool]) -> set[str]:
    """The declared permissions that ``has_perm`` grants, through an allow that counts."""
    if obj is None:
        names = [name for name in declared_permissions() if models_declaring(name)]
    else:
        config = _is_target(obj) and get_model_config(
            obj if isinstance(obj, type) else obj.__class__
        )
        names = list(permissions_of_model(config)) if config else []
    context = AccessorContext(user)
    verdicts = {name: evaluate(context, name, obj) for name in names}
    return {
        name
        for name, verdict in verdicts.items()
        if verdict.allowed
        and (
            context.forced_decision
            or any(counts(rule) for rule in verdict.applied if not rule.deny)
        )
    }
