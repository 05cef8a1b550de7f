"""Django's own model permissions, read as root-scoped allows."""

from django.apps import apps
from django.contrib.auth.models import Permission
from django.db.models import Q

from goiter_authz._core.keys import to_key
from goiter_authz._core.registry import ModelConfig, concrete_model
from goiter_authz._core.rule import ON_MODEL, Principal, Rule
from goiter_authz._core.rule_origins import ModelPermission
from goiter_authz._core.user_model import user_model, user_relation
from goiter_authz.models._references import model_for_content_type, unfiltered

_NAME = ("content_type_id", "content_type__app_label", "codename")


def model_permissions_of_user(user: object) -> list[Rule]:
    """What one user holds, directly or through an ``auth.Group``."""
    direct, groups = user_relation("user_permissions"), user_relation("groups")
    rules = []
    if direct:
        rules += _read(
            "user", direct.related_query_name(), Q(**{direct.related_query_name(): user})
        )
    if groups:
        rules += _read("auth_group", "group", Q(**{f"group__{groups.related_query_name()}": user}))
    return rules


def model_permissions_on_model(config: ModelConfig) -> list[Rule]:
    """What anybody holds on one model."""
    proxies = [model for model in apps.get_models() if concrete_model(model) in config.lineage]
    on = Q(
        *(
            Q(content_type__app_label=m._meta.app_label, content_type__model=m._meta.model_name)
            for m in proxies
        ),
        _connector=Q.OR,
    )
    rules = _read("auth_group", "group", on)
    if direct := user_relation("user_permissions"):
        rules += _read("user", direct.related_query_name(), on)
    return rules


def _read(kind: str, holder: str, test: Q) -> list[Rule]:
    rules = []
    held = unfiltered(Permission).filter(test).values_list(f"{holder}__pk", *_NAME)
    for key, content_type, app_label, codename in held:
        if key is not None and (model := model_for_content_type(content_type)):
            name = f"{app_label}.{codename}"
            accessor = Principal(kind, to_key(user_model(), key) if kind == "user" else key)
            origin = ModelPermission(name)
            rules.append(
                Rule(accessor, frozenset([name]), ON_MODEL, concrete_model(model), origin=origin)
            )
    return rules
