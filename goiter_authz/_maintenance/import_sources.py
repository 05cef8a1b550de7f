"""What an import reads: the tables of django-guardian and of Django, and their permissions."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from django.apps import apps
from django.conf import settings
from django.contrib.auth import get_user_model
from django.contrib.auth.models import Group as AuthGroup
from django.contrib.auth.models import Permission
from django.db.models import F, Model, Q

from goiter_authz._core.actions import declared_permissions, normalize_action
from goiter_authz._core.model_config import ModelConfig, get_model_config
from goiter_authz._core.user_model import user_model, user_relation
from goiter_authz.models._references import content_type_id, model_for_content_type, unfiltered


class SourceTable(NamedTuple):
    """A table whose rows each give one ``permission`` to one user or ``auth.Group``."""

    model: type[Model]
    holder_field: str
    holder_is_user: bool
    # Where the object's key is. None if the permissions are on whole models.
    object_key_field: str | None = None
    # Matches the rows that the old system honoured. The others never gave any access.
    honoured: Q = Q()


def guardian_tables() -> Iterator[SourceTable]:
    """django-guardian's generic tables, and the host's tables with a direct foreign key."""
    from guardian.models import GroupObjectPermissionBase, UserObjectPermissionBase

    for model in apps.get_models():
        if model._meta.proxy:
            continue
        if issubclass(model, UserObjectPermissionBase):
            yield _guardian_table(model, holder_field="user")
        elif issubclass(model, GroupObjectPermissionBase):
            yield _guardian_table(model, holder_field="group")


def _guardian_table(model: Any, holder_field: str) -> SourceTable:  # guardian has no types
    if model.objects.is_generic():
        object_key_field = "object_pk"
        honoured = Q(permission__content_type=F("content_type"))
    else:
        object_key_field = "content_object__pk"
        object_model = model._meta.get_field("content_object").related_model
        honoured = Q(permission__content_type=content_type_id(object_model))
    return SourceTable(
        model,
        holder_field,
        holder_is_user=holder_field == "user",
        object_key_field=object_key_field,
        honoured=honoured,
    )


def permission_tables() -> Iterator[SourceTable]:
    """Django's tables of the model permissions of groups and, if they have any, of users."""
    yield SourceTable(AuthGroup.permissions.through, "group", holder_is_user=False)
    field = user_relation("user_permissions")
    if field is not None and field.remote_field.through is not None:
        yield SourceTable(field.remote_field.through, field.m2m_field_name(), holder_is_user=True)


def guardian_anonymous_user_key() -> object:
    """The key of the user row that stands for anonymous users in django-guardian, or None."""
    if not apps.is_installed("guardian"):
        return None
    # Guardian still reads the name that this setting used to have.
    default = getattr(settings, "ANONYMOUS_DEFAULT_USERNAME_VALUE", "AnonymousUser")
    username = getattr(settings, "ANONYMOUS_USER_NAME", default)
    if not username:
        return None
    users = unfiltered(user_model()).filter(**{get_user_model().USERNAME_FIELD: username})
    return users.values_list("pk", flat=True).first()


class PermissionInfo(NamedTuple):
    """One of Django's permissions, and the action that it stands for on a registered model."""

    name: str  # app_label.codename
    model: type[Model]  # the model that it belongs to, which may be a proxy
    config: ModelConfig
    action: str

    @property
    def is_alias(self) -> bool:
        """Does the model have another permission for the same action?

        That is so for a proxy's permissions, and for ``update_doc`` beside ``change_doc``. Django
        tells them apart and rules do not, so importing the alias would give the other one too.
        """
        options = self.config.model._meta
        usual_name = f"{options.app_label}.{self.action}_{options.model_name}"
        return usual_name != self.name and usual_name in declared_permissions()


def permissions_of_registered_models() -> dict[int, PermissionInfo]:
    """By the key of the Permission row."""
    permissions = {}
    for permission in unfiltered(Permission).select_related("content_type"):
        model = model_for_content_type(permission.content_type_id)
        if model is None:
            continue
        config = get_model_config(model)
        if config is None:
            continue
        name = f"{permission.content_type.app_label}.{permission.codename}"
        action = normalize_action(name, config)
        if action:
            permissions[permission.pk] = PermissionInfo(name, model, config, action)
    return permissions
