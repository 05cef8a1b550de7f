"""The authentication backends that answer ``user.has_perm()`` and its relatives."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

from asgiref.sync import sync_to_async
from django.apps import apps
from django.contrib.auth import get_backends
from django.contrib.auth.backends import BaseBackend, ModelBackend
from django.contrib.auth.models import Permission
from django.core.exceptions import PermissionDenied
from django.db.models import Model, QuerySet

from goiter_authz._core.actions import declared_permissions, permissions_of_model
from goiter_authz._core.constants import Accessor
from goiter_authz._core.model_config import get_model_config
from goiter_authz._core.registry import is_registered
from goiter_authz._core.rule import Rule
from goiter_authz._core.user_model import user_model
from goiter_authz._engine import django_permissions
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._engine.arguments import is_about_registered_model, models_declaring
from goiter_authz._engine.checks.evaluate import evaluate
from goiter_authz._engine.checks.shortcut import is_allowed
from goiter_authz._engine.lists.can_any import is_allowed_on_any
from goiter_authz._engine.lists.list_users import permitted_users_filter

__all__ = ["AuthzBackend", "AuthzModelBackend"]


class AuthzBackend(BaseBackend):
    """Answers permission checks from the rules. It signs nobody in.

    List it first in ``AUTHENTICATION_BACKENDS``. For a registered model its no is final: it raises
    PermissionDenied, which Django takes as a no without asking the later backends. Returning
    False leaves the question to them.
    """

    # Operator.has_perm() asks only the backends that set this.
    _accepts_operators = True

    def get_user(self, user_id: object) -> Any:
        """Let the next backend find the user, since ``force_login()`` records the first one."""
        for backend in get_backends():
            if isinstance(backend, AuthzBackend) and not isinstance(backend, AuthzModelBackend):
                continue
            if hasattr(backend, "get_user"):
                return backend.get_user(user_id)
        return ModelBackend().get_user(user_id)

    def has_perm(self, user_obj: Accessor, perm: str, obj: object = None) -> bool:
        if is_about_registered_model(perm, obj):
            is_valid_target = obj is None or _model_of(obj) is not None
            if is_valid_target and is_allowed(AccessorContext(user_obj), perm, obj):
                return True
            raise PermissionDenied

        if obj is not None or perm in declared_permissions():
            return False  # it is about an unregistered model

        # An action with no target, such as "contracts.cancel". A deny rule is final, but where no
        # rule applies a later backend may still allow it.
        verdict = evaluate(AccessorContext(user_obj), perm)
        if verdict.rule and not verdict.allowed:
            raise PermissionDenied
        return verdict.allowed

    async def ahas_perm(self, user_obj: Accessor, perm: str, obj: object = None) -> bool:
        return await sync_to_async(self.has_perm)(user_obj, perm, obj)

    def has_module_perms(self, user_obj: Accessor, app_label: str) -> bool:
        """Does the user hold any of the app's permissions, on at least some objects?

        The no is final only if every model of the app is registered.
        """
        context = AccessorContext(user_obj)
        for permission in declared_permissions():
            if not permission.startswith(f"{app_label}."):
                continue
            for config, _action in models_declaring(permission):
                if is_allowed_on_any(context, permission, config.model, None):
                    return True

        app_models = [model for model in apps.get_models() if model._meta.app_label == app_label]
        if app_models and all(is_registered(model) for model in app_models):
            raise PermissionDenied
        return False

    async def ahas_module_perms(self, user_obj: Accessor, app_label: str) -> bool:
        return await sync_to_async(self.has_module_perms)(user_obj, app_label)

    def get_all_permissions(self, user_obj: Accessor, obj: object = None) -> set[str]:
        return _held_permissions(user_obj, obj, through=lambda rule: True)

    async def aget_all_permissions(self, user_obj: Accessor, obj: object = None) -> set[str]:
        return await sync_to_async(self.get_all_permissions)(user_obj, obj)

    def get_user_permissions(self, user_obj: Accessor, obj: object = None) -> set[str]:
        return _held_permissions(user_obj, obj, through=lambda rule: not _names_a_group(rule))

    def get_group_permissions(self, user_obj: Accessor, obj: object = None) -> set[str]:
        return _held_permissions(user_obj, obj, through=_names_a_group)

    def with_perm(
        self,
        perm: str | Permission,
        is_active: bool | None = True,
        include_superusers: bool = True,
        obj: Model | type[Model] | None = None,
    ) -> QuerySet[Any]:
        """Return the users who hold the permission, for ``User.objects.with_perm()``."""
        user_filter = permitted_users_filter(
            _name_of(perm), obj, is_active=is_active, superusers=include_superusers
        )
        return user_model()._default_manager.filter(user_filter)


class AuthzModelBackend(AuthzBackend, ModelBackend):
    """``AuthzBackend`` and Django's ``ModelBackend`` in one. It signs users in like the latter.

    The rules answer for registered models, and Django's own permissions for the others. Unlike the
    pair, it never lists a permission that ``has_perm`` refuses.
    """

    def get_user(self, user_id: object) -> Any:
        return ModelBackend.get_user(self, user_id)

    def has_perm(self, user_obj: Accessor, perm: str, obj: object = None) -> bool:
        # Where the rules' no is final, this raises PermissionDenied.
        if super().has_perm(user_obj, perm, obj):
            return True
        return obj is None and perm in django_permissions.held_by(user_obj)

    def has_module_perms(self, user_obj: Accessor, app_label: str) -> bool:
        for permission in _other_permissions(user_obj, django_permissions.held_by(user_obj)):
            if permission.startswith(f"{app_label}."):
                return True
        return super().has_module_perms(user_obj, app_label)

    def get_all_permissions(self, user_obj: Accessor, obj: object = None) -> set[str]:
        permissions = super().get_all_permissions(user_obj, obj)
        if obj is None:
            permissions |= _other_permissions(user_obj, django_permissions.held_by(user_obj))
        return permissions

    def get_user_permissions(self, user_obj: Accessor, obj: object = None) -> set[str]:
        permissions = super().get_user_permissions(user_obj, obj)
        if obj is None:
            held = django_permissions.held_directly(user_obj)
            permissions |= _other_permissions(user_obj, held, lambda rule: not _names_a_group(rule))
        return permissions

    async def aget_user_permissions(self, user_obj: Accessor, obj: object = None) -> set[str]:
        return await sync_to_async(self.get_user_permissions)(user_obj, obj)

    def get_group_permissions(self, user_obj: Accessor, obj: object = None) -> set[str]:
        permissions = super().get_group_permissions(user_obj, obj)
        if obj is None:
            held = django_permissions.held_through_groups(user_obj)
            permissions |= _other_permissions(user_obj, held, _names_a_group)
        return permissions

    async def aget_group_permissions(self, user_obj: Accessor, obj: object = None) -> set[str]:
        return await sync_to_async(self.get_group_permissions)(user_obj, obj)

    def with_perm(
        self,
        perm: str | Permission,
        is_active: bool | None = True,
        include_superusers: bool = True,
        obj: Model | type[Model] | None = None,
    ) -> QuerySet[Any]:
        users = super().with_perm(perm, is_active, include_superusers, obj)
        if obj is not None:
            return users
        holders = django_permissions.holders_filter(_name_of(perm), is_active)
        return users | user_model()._default_manager.filter(holders)


def _other_permissions(
    user: Accessor, held_in_django: set[str], through: Callable[[Rule], bool] = lambda rule: True
) -> set[str]:
    """What ``has_perm`` grants with no object, besides the permissions of registered models."""
    context = AccessorContext(user)
    permissions = django_permissions.still_counting(context, held_in_django)
    return permissions | _allowed_among(_actions_with_no_target(context), user, None, through)


def _actions_with_no_target(context: AccessorContext) -> set[str]:
    """The names such as "contracts.cancel" in the accessor's rules, which no model declares."""
    actions = set()
    for rule in context.rules.for_no_target(frozenset()):
        for action in rule.actions:
            if "." in action and action not in declared_permissions():
                actions.add(action)
    return actions


def _name_of(perm: str | Permission) -> str:
    if isinstance(perm, Permission):
        return f"{perm.content_type.app_label}.{perm.codename}"
    return perm


def _model_of(obj: object) -> type[Model] | None:
    """The model, given a model or one of its objects. None for anything else."""
    # Unlike type(), __class__ sees through a lazy object such as request.user.
    obj_class = obj if isinstance(obj, type) else obj.__class__
    return obj_class if issubclass(obj_class, Model) else None


def _names_a_group(rule: Rule) -> bool:
    return rule.accessor.kind in ("group", "auth_group")


def _held_permissions(user: Accessor, obj: object, through: Callable[[Rule], bool]) -> set[str]:
    """The declared permissions that ``has_perm`` grants, by an allow that ``through`` accepts."""
    return _allowed_among(_permissions_to_check(obj), user, obj, through)


def _allowed_among(
    permissions: Iterable[str], user: Accessor, obj: object, through: Callable[[Rule], bool]
) -> set[str]:
    """A superuser holds all of them without any rule."""
    context = AccessorContext(user)
    held = set()
    for permission in permissions:
        verdict = evaluate(context, permission, obj)
        if not verdict.allowed:
            continue
        allow_rules = (rule for rule in verdict.applied if not rule.deny)
        if context.forced_decision or any(through(rule) for rule in allow_rules):
            held.add(permission)
    return held


def _permissions_to_check(obj: object) -> list[str]:
    """The permissions of the object's model or, with no object, of every registered model."""
    if obj is None:
        return [permission for permission in declared_permissions() if models_declaring(permission)]
    model = _model_of(obj)
    if model is None:
        return []
    config = get_model_config(model)
    if config is None:
        return []
    return list(permissions_of_model(config))
