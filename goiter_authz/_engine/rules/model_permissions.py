"""Reads Django's own model permissions as allows at ROOT, for ``MODEL_PERMISSIONS = True``."""

from django.apps import apps
from django.contrib.auth.models import Permission
from django.db.models import Q

from goiter_authz._core.keys import to_key
from goiter_authz._core.model_config import ModelConfig
from goiter_authz._core.registry import concrete_model
from goiter_authz._core.rule import ON_MODEL, Principal, Rule
from goiter_authz._core.rule_origins import ModelPermission
from goiter_authz._core.user_model import user_model, user_relation
from goiter_authz.models._references import model_for_content_type, unfiltered


def model_permissions_of_user(user: object) -> list[Rule]:
    """What one user, given as an instance or a key, holds directly or through an ``auth.Group``."""
    rules = []

    permissions_field = user_relation("user_permissions")
    if permissions_field:
        users_lookup = permissions_field.related_query_name()
        held_directly = Q(**{users_lookup: user})
        rules += _permissions_as_rules("user", users_lookup, held_directly)

    groups_field = user_relation("groups")
    if groups_field:
        held_through_group = Q(**{f"group__{groups_field.related_query_name()}": user})
        rules += _permissions_as_rules("auth_group", "group", held_through_group)
    return rules


def model_permissions_on_model(config: ModelConfig) -> list[Rule]:
    """What anybody holds on a model, on the models that it extends, or on a proxy of those."""
    content_types = []
    for model in apps.get_models():
        if concrete_model(model) in config.lineage:
            meta = model._meta
            content_types.append(
                Q(content_type__app_label=meta.app_label, content_type__model=meta.model_name)
            )
    on_the_model = Q(*content_types, _connector=Q.OR)

    rules = _permissions_as_rules("auth_group", "group", on_the_model)
    permissions_field = user_relation("user_permissions")
    if permissions_field:
        users_lookup = permissions_field.related_query_name()
        rules += _permissions_as_rules("user", users_lookup, on_the_model)
    return rules


def _permissions_as_rules(holder_kind: str, holders_lookup: str, wanted: Q) -> list[Rule]:
    """One rule for each holder of each wanted permission.

    ``holders_lookup`` leads from ``Permission`` to the users or the ``auth.Group``s that hold it.
    """
    permissions = unfiltered(Permission).filter(wanted)
    rows = permissions.values_list(
        f"{holders_lookup}__pk", "content_type_id", "content_type__app_label", "codename"
    )

    rules = []
    for holder_key, type_id, app_label, codename in rows:
        if holder_key is None:
            continue  # nobody holds it
        model = model_for_content_type(type_id)
        if model is None:
            continue  # it is left over from a model that was removed
        if holder_kind == "user":
            holder_key = to_key(user_model(), holder_key)

        permission = f"{app_label}.{codename}"
        rule = Rule(
            accessor=Principal(holder_kind, holder_key),
            actions=frozenset([permission]),
            target_kind=ON_MODEL,
            model=concrete_model(model),
            origin=ModelPermission(permission),
        )
        rules.append(rule)
    return rules
