"""How a file names models, objects, scopes, accessors, groups and roles.

Each parser takes a value from a file, and raises PolicyError if it is not a valid name. None of
them looks in the database, so what is named may not exist.
"""

import re
from collections.abc import Mapping
from typing import NamedTuple

from django.apps import apps
from django.db.models import Model

from goiter_authz._core.constants import OMITTED, Audience, Omitted
from goiter_authz._core.exceptions import PolicyError
from goiter_authz._core.keys import RowRef
from goiter_authz._core.model_config import (
    ModelConfig,
    get_model_config,
    key_or_none,
    require_model_config,
)
from goiter_authz._core.registry import is_registered, registrations, registry_cache
from goiter_authz._core.settings import get_setting
from goiter_authz._core.wording import did_you_mean
from goiter_authz._languages.rule_terms import check_text
from goiter_authz._languages.written_values import as_written, refuse_typing_slip
from goiter_authz.models._base import MAX_NAME_LENGTH

GivenScope = RowRef | None | Omitted
"""A scope as a file gives it: a row, None for ROOT, or OMITTED if the file does not say."""

_ACCESSOR_KINDS = ("user", "group", "auth_group")
_AUDIENCES = tuple(audience.value for audience in Audience)
# For text such as "billing.Invoice:7" or "user:ann", which holds a prefix as well as a name.
_MAX_REFERENCE_LENGTH = 500
_SECOND_ACCESSOR = re.compile(r"[,;]\s*+(user|group|auth_group):", re.IGNORECASE)


class Name(NamedTuple):
    """A user, auth_group, group, role or audience that has yet to be looked up."""

    kind: str
    name: str
    scope: GivenScope = OMITTED


class OtherNamespace(Exception):
    """The resource belongs to another service, so its rule is to be skipped."""

    def __init__(self, warning: str | None) -> None:
        super().__init__()
        self.warning = warning  # if one of our own models was probably meant


def parse_text(label: str, value: object, max_length: int = MAX_NAME_LENGTH) -> str:
    """Text that is not empty. ``label`` is what an error message calls it."""
    refuse_typing_slip(value)
    text = check_text(label, as_written(value), max_length)  # a name may look like a number
    if not text:
        raise PolicyError(f"{label} is empty.")
    return text


@registry_cache
def _models_by_label() -> dict[str, type[Model]]:
    return {model._meta.label: model for model in apps.get_models()}


def _find_model(label: str) -> type[Model] | None:
    """The model with this ``app.Model`` label, in any letter case."""
    models = _models_by_label()
    if label in models:
        return models[label]
    by_lower_label = {known_label.lower(): model for known_label, model in models.items()}
    return by_lower_label.get(label.lower())


def model_named(label: str) -> ModelConfig:
    """The registered model with this ``app.Model`` label."""
    model = _find_model(label)
    if model is None:
        raise PolicyError(f"There is no model {label!r:.80}.{_suggest_model(label)}")
    return require_model_config(model)


def _suggest_model(label: str) -> str:
    registered = [known for known, model in _models_by_label().items() if is_registered(model)]
    for known_label in registered:
        model_name = known_label.partition(".")[2]
        if model_name.lower() == label.lower():  # only the app label was left out
            return did_you_mean(known_label, registered)
    return did_you_mean(label, registered)


def parse_resource(value: object) -> ModelConfig | None:
    """``app.Model``, ``<NAMESPACE>::Model`` or a ``resource=`` alias. ``*`` gives None."""
    name = parse_text("A resource", value.strip() if isinstance(value, str) else value)
    if name == "*":
        return None
    aliases = {}
    for model, registration in registrations.items():
        if registration.resource:
            aliases[registration.resource] = model
    if name in aliases:
        return require_model_config(aliases[name])
    if "::" in name:
        return _parse_namespaced_resource(name, list(aliases))
    return model_named(name)


def _parse_namespaced_resource(name: str, aliases: list[str]) -> ModelConfig:
    namespace, _, model_name = name.rpartition("::")
    if namespace and not _is_our_namespace(namespace, aliases):
        raise OtherNamespace(_warning_if_app_label(name, aliases))

    configs_by_name = _configs_by_namespaced_name()
    if name not in configs_by_name:
        hint = did_you_mean(name, [*aliases, *configs_by_name])
        raise PolicyError(f"{name!r:.80} is no registered model.{hint}")
    configs = configs_by_name[name]
    if len(configs) > 1:
        labels = " and ".join(sorted(config.model._meta.label for config in configs))
        raise PolicyError(
            f"{model_name!r} could be {labels}. Name one, or register it with resource=."
        )
    return configs.pop()


def _warning_if_app_label(name: str, aliases: list[str]) -> str | None:
    """``billing::Invoice``, alone or in our namespace, is probably meant as ``billing.Invoice``."""
    *outer_parts, app_label, model_name = [part.strip() for part in name.split("::")]
    outer_namespace = "::".join(outer_parts)
    if outer_namespace and not _is_our_namespace(outer_namespace, aliases):
        return None
    model = _find_model(f"{app_label}.{model_name}")
    if model is None:
        return None
    return (
        f"The rule is skipped, since {name!r:.80} is in another service's namespace. "
        f"Did you mean {model._meta.label!r}?"
    )


def _is_our_namespace(namespace: str, aliases: list[str]) -> bool:
    """Letter case is ignored, so that a slip in it is an error and not a skipped rule."""
    ours = {alias.rpartition("::")[0].lower() for alias in aliases}
    ours.add(get_setting("NAMESPACE").rstrip(":").lower())
    return namespace.lower() in ours


def _configs_by_namespaced_name() -> dict[str, set[ModelConfig]]:
    """Registered models by ``<NAMESPACE>::Model``. Two apps may have models of the same name."""
    namespace = get_setting("NAMESPACE")
    if not namespace:
        return {}
    configs: dict[str, set[ModelConfig]] = {}
    for model in _models_by_label().values():
        config = get_model_config(model)
        if config is not None:
            name = f"{namespace.rstrip(':')}::{model.__name__}"
            configs.setdefault(name, set()).add(config)
    return configs


def parse_object(value: object, config: ModelConfig | None = None) -> RowRef:
    """``app.Model:key``. If ``config`` gives the model, the key alone will do."""
    text = parse_text("An object", value, _MAX_REFERENCE_LENGTH)
    label, colon, key_text = text.partition(":")

    # A text key may hold a colon of its own, so a prefix counts only if it is a model's label.
    if config is not None and (not colon or _find_model(label) is None):
        return _ref_with_key(config, text)

    if not colon:
        raise PolicyError(f"{text!r:.80} is not an object such as 'billing.Invoice:7'.")
    named_config = model_named(label.strip())
    if config is not None and named_config.base_model is not config.base_model:
        raise PolicyError(f"{text!r:.80} is not a {config.model._meta.label}.")
    return _ref_with_key(named_config, key_text)


def _ref_with_key(config: ModelConfig, key_text: str) -> RowRef:
    key = key_or_none(config, key_text)
    if key is None:
        raise PolicyError(f"{key_text!r:.80} cannot be a key of {config.model._meta.label}.")
    return RowRef(config.base_model, key)


def format_ref(ref: RowRef | None) -> str:
    """An object or a scope as a file would write it."""
    if ref is None:
        return "root"
    return f"{ref.model._meta.label}:{ref.key}"


def parse_scope(value: object) -> RowRef | None:
    """``app.Model:key``, or ``root``, which gives None."""
    if isinstance(value, str) and value.strip().lower() == "root":
        return None
    return parse_object(value)


def parse_group_name(value: object) -> Name:
    """``finance``, or ``{group: finance, scope: ...}``."""
    return _parse_scoped_name("group", value)


def parse_role_name(value: object) -> Name:
    """``accountant``, or ``{role: accountant, scope: ...}``."""
    return _parse_scoped_name("role", value)


def _parse_scoped_name(kind: str, value: object) -> Name:
    label = f"A {kind}'s name"
    if not isinstance(value, Mapping):
        return Name(kind, parse_text(label, value))
    if set(value) != {kind, "scope"}:
        raise PolicyError(f"A {kind} is a name, or a mapping with the keys {kind} and scope.")
    return Name(kind, parse_text(label, value[kind]), parse_scope(value["scope"]))


def parse_accessor(value: object) -> Name:
    """``user:NAME``, ``group:NAME``, ``auth_group:NAME``, an audience, or a group with a scope."""
    if isinstance(value, Mapping) and "scope" in value:
        return parse_group_name(value)
    if isinstance(value, Mapping) and len(value) == 1:  # YAML reads "user: ann" as a mapping
        kind, name = next(iter(value.items()))
        if kind in ("user", "auth_group") and name == "":  # Django can store one without a name
            return Name(kind, "")
    elif isinstance(value, str) and value.strip().lower() in _AUDIENCES:
        return Name("audience", value.strip().lower())
    else:
        kind, _, name = parse_text("An accessor", value, _MAX_REFERENCE_LENGTH).partition(":")
        if names_several(name):
            raise PolicyError(
                f"{value!r:.80} names several accessors. Write a rule for each, or a list of "
                f"members. If it is one name, write {{{kind:.20}: NAME}}."
            )
    kind = kind.strip().lower()

    if kind in _AUDIENCES and isinstance(value, str) and not name:
        return Name("audience", kind)
    if kind not in _ACCESSOR_KINDS or name == "":
        other_kinds = {*_ACCESSOR_KINDS, *_AUDIENCES} - {kind}
        raise PolicyError(
            f"{value!r:.80} is not 'user:NAME', 'group:NAME', 'auth_group:NAME', 'authenticated' "
            f"or 'anyone'.{did_you_mean(kind, other_kinds)}"
        )
    return Name(kind, parse_text("A name", name, _MAX_REFERENCE_LENGTH))


def names_several(name: str) -> bool:
    """Whether a name reads as a list, like ``ann, user:bob``."""
    return _SECOND_ACCESSOR.search(name) is not None


def parse_member(value: object) -> Name | RowRef:
    """A member of a group: ``user:NAME``, ``auth_group:NAME`` or ``app.Model:key``."""
    if isinstance(value, str):
        prefix = value.partition(":")[0]
        if "." in prefix:
            return parse_object(value)
    name = parse_accessor(value)
    if name.kind not in ("user", "auth_group"):
        raise PolicyError(f"{value!r:.80} cannot be a member. Nest groups with parents.")
    return name
