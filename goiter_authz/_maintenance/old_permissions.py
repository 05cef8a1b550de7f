"""What django-guardian and Django's model permissions allow: the "before" of an import."""

from collections import defaultdict
from collections.abc import Iterable, Mapping

from django.apps import apps
from django.contrib.auth import get_backends
from django.db import connections
from django.db.models import Model, QuerySet

from goiter_authz._core.rule import ON_OBJECT
from goiter_authz._core.user_model import user_relation
from goiter_authz._maintenance.import_sources import (
    PermissionInfo,
    SourceTable,
    guardian_tables,
    permission_tables,
    permissions_of_registered_models,
)
from goiter_authz.models import RoleAccess
from goiter_authz.models._references import policy_database, unfiltered

_GUARDIAN_TABLE = "guardian_userobjectpermission"


class OldPermissions:
    """Reads who holds which permission once, and asks guardian about the objects."""

    def __init__(self) -> None:
        permissions = permissions_of_registered_models()
        groups_by_user = _groups_by_user()
        self._on_models = _Holders(permission_tables(), permissions, groups_by_user)
        self._on_objects = _Holders(_installed_guardian_tables(), permissions, groups_by_user)

    def model_permissions(self, user_key: object) -> set[str]:
        """The names of the permissions that a user holds on whole models."""
        return self._on_models.names_held_by(user_key)

    def all_model_permissions(self) -> set[str]:
        """The names of the permissions that any user or group holds on a whole model."""
        return self._on_models.all_names

    def objects(self, user: Model | None, permission: PermissionInfo) -> QuerySet[Model]:
        """The objects on which guardian gives a user the permission, model permissions aside."""
        all_objects = unfiltered(permission.model)
        if user is None or permission.name not in self._on_objects.names_held_by(user.pk):
            return all_objects.none()

        from guardian.shortcuts import get_objects_for_user  # guardian is optional

        # Given an app label, guardian fails where two models share the codename.
        codename = permission.name.partition(".")[2]
        return get_objects_for_user(user, codename, all_objects, accept_global_perms=False)


class _Holders:
    """Which users and groups have a row for which permission, in some tables."""

    def __init__(
        self,
        tables: Iterable[SourceTable],
        permissions: Mapping[int, PermissionInfo],
        groups_by_user: Mapping[object, list[object]],
    ) -> None:
        self.all_names: set[str] = set()
        self._groups_by_user = groups_by_user
        self._names_by_user: dict[object, set[str]] = defaultdict(set)
        self._names_by_group: dict[object, set[str]] = defaultdict(set)
        for table in tables:
            names_by_holder = self._names_by_user if table.holder_is_user else self._names_by_group
            rows = unfiltered(table.model).values_list(table.holder_field, "permission").distinct()
            for holder_key, permission_key in rows:
                if permission_key in permissions:
                    name = permissions[permission_key].name
                    names_by_holder[holder_key].add(name)
                    self.all_names.add(name)

    def names_held_by(self, user_key: object) -> set[str]:
        names = set(self._names_by_user.get(user_key, ()))
        for group_key in self._groups_by_user.get(user_key, ()):
            names.update(self._names_by_group.get(group_key, ()))
        return names


def _groups_by_user() -> dict[object, list[object]]:
    groups_by_user: dict[object, list[object]] = defaultdict(list)
    field = user_relation("groups")
    if field is None or field.remote_field.through is None:
        return groups_by_user
    memberships = unfiltered(field.remote_field.through).values_list(
        field.m2m_field_name(), field.m2m_reverse_field_name()
    )
    for user_key, group_key in memberships:
        groups_by_user[user_key].append(group_key)
    return groups_by_user


def _installed_guardian_tables() -> list[SourceTable]:
    if not apps.is_installed("guardian"):
        return []
    return list(guardian_tables())


def project_checks_objects() -> bool:
    """Is there any sign that the project decides access object by object?

    If not, a model permission has always meant every object. If so, it may have been only the
    first of two checks, as under DRF's ``DjangoObjectPermissions``. Which views did that cannot be
    told from here, so one sign counts for all models.
    """
    if _has_object_backend():
        return True
    # These are what remains once guardian's rows have been imported and guardian is gone.
    if unfiltered(RoleAccess).filter(target_kind=ON_OBJECT).exists():
        return True
    if apps.is_installed("guardian"):
        return any(unfiltered(table.model).exists() for table in guardian_tables())
    return _GUARDIAN_TABLE in connections[policy_database()].introspection.table_names()


def _has_object_backend() -> bool:
    """Does a backend have a ``has_perm`` of its own, as guardian's and django-rules' do?"""
    for backend in get_backends():
        has_perm = getattr(backend, "has_perm", None)
        if has_perm is None:
            continue
        if has_perm.__module__ not in ("django.contrib.auth.backends", "goiter_authz.backends"):
            return True
    return False
