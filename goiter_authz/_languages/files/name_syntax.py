"""How a file names models, objects, accessors, groups and roles."""

from collections.abc import Mapping
from datetime import datetime
from typing import Any, NamedTuple

from django.apps import apps
from django.db.models import Model

from goiter_authz._core.constants import OMITTED, Audience, Omitted
from goiter_authz._core.exceptions import PolicyError
from goiter_authz._core.keys import RowRef
from goiter_authz._core.registry import (
    ModelConfig,
    get_model_config,
    is_registered,
    key_or_none,
    registrations,
    registry_cache,
    require_model_config,
)
from goiter_authz._core.settings import get_setting
from goiter_authz._core.wording import did_you_mean
from goiter_authz._languages.conditions.value_types import MOMENT, ConditionError
from goiter_authz._languages.rule_terms import check_text
from goiter_authz.models._base import MAX_NAME_LENGTH

Place = RowRef | None | Omitted
"""A scope, None for ROOT, or not given."""

_KINDS = ("user", "group", "auth_group")


class Name(NamedTuple):
    """A user, auth_group, group, role or audience, yet to be looked up."""

    kind: str
    name: str
    scope: Place = OMITTED


class Foreign(Exception):
    """The resource is another service's."""


def text(what: str, value: object, max_length: int = MAX_NAME_LENGTH) -> str:
    """A name. One made of digits reaches us as a number."""
    found = check_text(what, str(value) if type(value) is int else value, max_length)
    if not found:
        raise PolicyError(f"{what} is empty.")
    return found


@registry_cache
def _labels() -> dict[str, type[Model]]:
    return {model._meta.label: model for model in apps.get_models()}


def model_named(label: str) -> ModelConfig:
    models = _labels()
    model = models.get(label) or {k.lower(): v for k, v in models.items()}.get(label.lower())
    if model is None:
        guarded = [name for name, each in models.items() if is_registered(each)]
        whole = [name for name in guarded if name.partition(".")[2].lower() == label.lower()]
        hint = did_you_mean(whole[0] if whole else label, guarded)
        raise PolicyError(f"There is no model {label!r:.80}.{hint}")
    return require_model_config(model)


def resource(value: object) -> ModelConfig | None:
    """None stands for everything."""
    name = text("A resource", value).strip()
    if name == "*":
        return None
    aliases = {own.resource: model for model, own in registrations.items() if own.resource}
    if name in aliases:
        return require_model_config(aliases[name])
    if "::" not in name:
        return model_named(name)
    namespace, _, short = name.rpartition("::")
    ours = {each.rpartition("::")[0] for each in aliases} | {get_setting("NAMESPACE").rstrip(":")}
    if namespace and namespace.lower() not in {each.lower() for each in ours}:
        raise Foreign
    known = [
        (f"{get_setting('NAMESPACE').rstrip(':')}::{model.__name__}", config)
        for model in _labels().values()
        if get_setting("NAMESPACE") and (config := get_model_config(model))
    ]
    found = {config for each, config in known if each == name}
    if len(found) > 1:
        labels = " and ".join(sorted(config.model._meta.label for config in found))
        raise PolicyError(f"{short!r} could be {labels}. Name one, or register it with resource=.")
    if not found:
        hint = did_you_mean(name, [*aliases, *(each for each, _ in known)])
        raise PolicyError(f"{name!r:.80} is no registered model.{hint}")
    return found.pop()


def row(value: object, config: ModelConfig | None = None) -> RowRef:
    """``app.Model:key``, or the key alone where the model is known."""
    written = text("An object", value, 500)
    label, colon, key = written.partition(":")
    if config is None or (colon and label.lower() in map(str.lower, _labels())):
        if not colon:
            raise PolicyError(f"{written!r:.80} is not an object such as 'billing.Invoice:7'.")
        named = model_named(label.strip())
        if config and named.base_model is not config.base_model:
            raise PolicyError(f"{written!r:.80} is not a {config.model._meta.label}.")
        config, written = named, key
    if (found := key_or_none(config, written)) is None:
        raise PolicyError(f"{written!r:.80} cannot be a key of {config.model._meta.label}.")
    return RowRef(config.base_model, found)


def format_ref(ref: RowRef | None) -> str:
    return f"{ref.model._meta.label}:{ref.key}" if ref else "root"


def scope(value: object) -> RowRef | None:
    return None if isinstance(value, str) and value.strip().lower() == "root" else row(value)


def scoped(kind: str, value: object) -> Name:
    """A group or role: its name, or ``{kind: name, scope: ...}``."""
    if not isinstance(value, Mapping):
        return Name(kind, text(f"A {kind}'s name", value))
    if set(value) != {kind, "scope"}:
        raise PolicyError(f"A {kind} is a name, or a mapping with the keys {kind} and scope.")
    return Name(kind, text(f"A {kind}'s name", value[kind]), scope(value["scope"]))


def accessor(value: Any) -> Name:
    if isinstance(value, Mapping) and "scope" in value:
        return scoped("group", value)
    if isinstance(value, Mapping) and len(value) == 1:  # YAML's reading of "user: ann"
        ((kind, name),) = value.items()
    else:
        kind, _, name = text("An accessor", value, 500).partition(":")
    kind, audiences = kind.strip().lower(), [each.value for each in Audience]
    if kind in audiences and isinstance(value, str) and not name:
        return Name("audience", kind)
    if kind not in _KINDS or name == "":
        raise PolicyError(
            f"{value!r:.80} is not 'user:NAME', 'group:NAME', 'auth_group:NAME', 'authenticated' "
            f"or 'anyone'.{did_you_mean(kind, {*_KINDS, *audiences} - {kind})}"
        )
    return Name(kind, text("A name", name, 500))


def member(value: Any) -> Name | RowRef:
    if isinstance(value, str) and "." in value.partition(":")[0]:
        return row(value)
    name = accessor(value)
    if name.kind not in ("user", "auth_group"):
        raise PolicyError(f"{value!r:.80} cannot be a member. Nest groups with parents.")
    return name


def moment(value: object) -> datetime | None:
    try:
        return None if value is None else MOMENT.convert(value)
    except ConditionError as error:
        raise PolicyError(f"{error}.") from None
