"""The conditions of the check constraints on ``RoleAccess``.

They keep a malformed rule out of the table even if it is written by ``bulk_create()`` or raw SQL.
The migration holds a copy of each, so even reordering one calls for a new migration.
"""

from django.db.models import F, Q

from goiter_authz._core.constants import Audience
from goiter_authz._core.rule import ON_EVERYTHING, ON_GROUP, ON_MODEL, ON_OBJECT
from goiter_authz.models._references import only_these_set


def has_one_accessor() -> Q:
    fields = ("user", "group", "auth_group", "audience")
    is_known_audience = Q(audience__in=[audience.value for audience in Audience])
    return (
        only_these_set(["user"], fields)
        | only_these_set(["group"], fields)
        | only_these_set(["auth_group"], fields)
        | (only_these_set(["audience"], fields) & is_known_audience)
    )


def has_action_or_role() -> Q:
    only_role = Q(role__isnull=False, action="")
    only_action = Q(role__isnull=True) & ~Q(action="")
    return only_role | only_action


def has_one_target() -> Q:
    """The target's columns are those that its ``target_kind`` calls for."""
    fields = ("target_type", "target_group", "target_int", "target_text")
    # A rule on a group may have a target_type or not. With one, it is limited to that model.
    fields_except_type = ("target_group", "target_int", "target_text")

    on_everything = Q(target_kind=ON_EVERYTHING) & only_these_set([], fields)
    on_model = Q(target_kind=ON_MODEL) & only_these_set(["target_type"], fields)
    on_group = Q(target_kind=ON_GROUP) & only_these_set(["target_group"], fields_except_type)
    on_int_key = Q(target_kind=ON_OBJECT) & only_these_set(["target_type", "target_int"], fields)
    on_text_key = Q(target_kind=ON_OBJECT) & only_these_set(["target_type", "target_text"], fields)
    return on_everything | on_model | on_group | on_int_key | on_text_key


def starts_before_it_expires() -> Q:
    is_open_ended = Q(starts_at__isnull=True) | Q(expires_at__isnull=True)
    return is_open_ended | Q(starts_at__lt=F("expires_at"))
