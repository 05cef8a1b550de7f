"""Which models are guarded, and how each finds its scopes and owners."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cache, cached_property
from graphlib import CycleError, TopologicalSorter
from typing import Any, NamedTuple, TypeVar, cast

from django.apps import apps
from django.contrib.auth import get_user_model
from django.core.exceptions import FieldDoesNotExist, ImproperlyConfigured, ValidationError
from django.db import models
from django.db.models import ForeignKey, ManyToManyField, Model
from django.db.models.fields.reverse_related import ForeignObjectRel

from goiter_authz._core.constants import ViaGroup
from goiter_authz._core.exceptions import PolicyError
from goiter_authz._core.keys import Key, RowRef, UnsupportedKey, key_kind, to_key
from goiter_authz._core.wording import did_you_mean

_F = TypeVar("_F", bound=Callable[..., Any])


class BadScope(ImproperlyConfigured):
    pass


class BadOwner(ImproperlyConfigured):
    pass


@dataclass(frozen=True)
class Registration:
    """The arguments of one ``register()`` call."""

    scopes: tuple[str | ViaGroup, ...]
    owners: tuple[str, ...]
    owner_must_be_member: bool
    attributes: frozenset[str]
    resource: str | None


class ParentRelation(NamedTuple):
    """One step up to a scope: along a foreign key path, or by group if there is none."""

    path: str | None
    model: type[Model]
    of_child: bool = False  # the key is in the table of a model that extends this one

    @property
    def config(self) -> ModelConfig:
        return cast(ModelConfig, get_model_config(self.model))


class OwnerRelation(NamedTuple):
    path: str
    model: type[Model]
    kind: str  # as in Principal
    must_be_member: bool


registrations: dict[type[Model], Registration] = {}
registry_listeners: list[Callable[[], None]] = []


def registry_cache(function: _F) -> _F:
    """Cache a function until a model is registered."""
    cached = cache(function)
    registry_listeners.append(cached.cache_clear)
    return cast(_F, cached)


def notify_registry_changed() -> None:
    for callback in registry_listeners:
        callback()


def concrete_model(model: type[Model]) -> type[Model]:
    return model._meta.concrete_model or model


def register(
    model: type[Model],
    *,
    scope: str | ViaGroup | Iterable[str | ViaGroup] | None = None,
    owner: str | Iterable[str] | None = None,
    owner_must_be_member: bool = False,
    attributes: Iterable[str] = (),
    resource: str | None = None,
) -> None:
    """Guard a model. ``scope`` names the ways up to its scopes, ``owner`` those to its owners."""
    if not (isinstance(model, type) and issubclass(model, Model)) or model._meta.abstract:
        raise ImproperlyConfigured(f"register() takes a model with a table, not {model!r}.")
    new = Registration(
        _several(scope),
        _several(owner),
        owner_must_be_member,
        frozenset(_several(attributes)),
        resource,
    )
    if registrations.setdefault(concrete_model(model), new) != new:
        raise ImproperlyConfigured(
            f"{concrete_model(model)._meta.label} is already registered with other arguments. "
            "Register each model once; a proxy counts as its concrete model."
        )
    notify_registry_changed()


def _several(value: Any) -> tuple[Any, ...]:
    if value is None:
        return ()
    return tuple(value) if isinstance(value, Iterable) and not isinstance(value, str) else (value,)


class ModelConfig:
    """A guarded model, with all that it inherits from registered parents."""

    def __init__(self, model: type[Model]) -> None:
        self.model = model
        self.lineage = (model, *model._meta.get_parent_list())
        self._own = [registrations[each] for each in self.lineage if each in registrations]
        self.base_model = next(each for each in reversed(self.lineage) if each in registrations)
        self.attributes = frozenset(name for own in self._own for name in own.attributes)
        self.has_int_key = key_kind(model) == "int"
        self._require_shared_key()

    def _require_shared_key(self) -> None:
        sharing = [self.model]
        while (link := sharing[-1]._meta.pk.remote_field) and link.parent_link:
            sharing.append(concrete_model(link.model))
        for parent in self.lineage:
            if parent in registrations and parent not in sharing:
                raise UnsupportedKey(
                    f"{self.model._meta.label} extends the registered {parent._meta.label} "
                    "but does not share its primary key."
                )

    def ref(self, obj: Model) -> RowRef:
        return RowRef(self.base_model, to_key(self.model, obj.pk))

    @cached_property
    def parent_relations(self) -> tuple[ParentRelation, ...]:
        """A row lies where it lies whichever class it is seen as, so children's ways count."""
        found = list(self._own_ways)
        for child in registrations:
            if self.model in child._meta.get_parent_list():
                found += self._ways_of_child(cast(ModelConfig, get_model_config(child)))
        return tuple(dict.fromkeys(found))

    @cached_property
    def _own_ways(self) -> tuple[ParentRelation, ...]:
        return tuple(self._way(each) for own in self._own for each in own.scopes)

    def _ways_of_child(self, child: ModelConfig) -> Iterator[ParentRelation]:
        links: Any = child.model._meta.get_path_from_parent(self.model)
        for way in child._own_ways:
            if way in self._own_ways:
                continue
            if way.path is None:
                raise BadScope(
                    f"{child.model._meta.label} has a ViaGroup scope that its registered parent "
                    f"{self.model._meta.label} lacks. Give it to the parent."
                )
            down = [link.join_field.name for link in links]
            yield ParentRelation("__".join([*down, way.path]), way.model, of_child=True)

    def _way(self, scope: object) -> ParentRelation:
        where = f"scope={scope!r} of {self.model._meta.label}"
        if isinstance(scope, str):
            way = ParentRelation(*_end_of(self.model, scope, where, BadScope))
        elif isinstance(scope, ViaGroup) and hasattr(scope.model, "_meta"):
            way = ParentRelation(None, concrete_model(scope.model))
            if way.model is self.model:
                raise BadScope(f"{where} leads to its own model. Nest by a foreign key.")
            if issubclass(self.model, get_user_model()):
                raise BadScope(f"{where} cannot work: a user's groups never place the user row.")
        else:
            raise BadScope(f"{where} is neither a foreign key path nor ViaGroup(model).")
        if get_model_config(way.model) is None:
            raise BadScope(f"{where} ends at {way.model._meta.label}, which is not registered.")
        return way

    @cached_property
    def owners(self) -> tuple[OwnerRelation, ...]:
        return tuple(
            self._owner(path, own.owner_must_be_member) for own in self._own for path in own.owners
        )

    def _owner(self, path: object, must_be_member: bool) -> OwnerRelation:
        where = f"owner={path!r} of {self.model._meta.label}"
        if not isinstance(path, str):
            raise BadOwner(f"{where} is not a field path.")
        path, end = _end_of(self.model, path, where, BadOwner)
        if issubclass(end, concrete_model(get_user_model())):
            return OwnerRelation(path, end, "user", must_be_member)
        kind = {"goiter_authz.Group": "group", "auth.Group": "auth_group"}.get(end._meta.label)
        if kind is None:
            raise BadOwner(f"{where} ends at {end._meta.label}, not at a user or a Group.")
        return OwnerRelation(path, end, kind, must_be_member)

    @cached_property
    def scope_chain(self) -> tuple[ModelConfig, ...]:
        """This config and all that it can lie in, each before its scopes."""
        above: dict[ModelConfig, list[ModelConfig]] = {}
        pending = [self]
        while pending:
            config = pending.pop()
            above[config] = [
                way.config for way in config.parent_relations if way.config is not config
            ]
            pending += [each for each in above[config] if each not in above]
        try:
            return tuple(TopologicalSorter(above).static_order())[::-1]
        except CycleError as error:
            ring = " -> ".join(each.model._meta.label for each in error.args[1])
            raise BadScope(
                f"The scopes of several models form a ring: {ring}. Only a key to the same "
                "model may nest."
            ) from None

    @cached_property
    def enclosing_models(self) -> frozenset[type[Model]]:
        """The models whose rows can lie around a row of this one."""
        return frozenset(
            way.config.base_model for config in self.scope_chain for way in config.parent_relations
        )

    @cached_property
    def has_parallel_scopes(self) -> bool:
        """Can a row lie in two scopes, neither of which contains the other?"""
        return any(
            len(config.parent_relations) > 1
            or any(way.path is None for way in config.parent_relations)
            for config in self.scope_chain
        )

    @cached_property
    def field_names(self) -> dict[str, str]:
        """Each field's name, by name and by column attribute."""
        fields = (*self.model._meta.fields, *self.model._meta.many_to_many)
        return {key: field.name for field in fields for key in (field.attname, field.name)}


def key_or_none(config: ModelConfig, value: object) -> Key | None:
    """None for a value that no row can have as its key."""
    if type(value) is int and config.has_int_key:
        return value if -(2**63) <= value < 2**63 else None
    try:
        key = None if value is None else to_key(config.model, value)
    except ValidationError:
        return None
    is_storable = "\0" not in key if isinstance(key, str) else key is None or abs(key) < 2**63
    return key if is_storable else None


def fields_along(model: type[Model], path: str) -> Iterator[Any]:
    for name in path.split("__"):
        try:
            field = model._meta.get_field(name)
        except FieldDoesNotExist:
            known = [each.name for each in model._meta.get_fields()]
            raise FieldDoesNotExist(
                f"{model._meta.label} has no field {name!r}.{did_you_mean(name, known)}"
            ) from None
        yield field
        model = cast(type[Model], field.related_model)


def _end_of(
    model: type[Model], path: str, where: str, error: type[Exception]
) -> tuple[str, type[Model]]:
    """The path in its fields' own names, and the model that it ends at."""
    names = []
    kinds, expected = (
        ((ForeignKey,), "a foreign key")
        if error is BadScope
        else ((ForeignKey, ManyToManyField, ForeignObjectRel), "a relation")
    )
    try:
        for field in fields_along(model, path):
            if not isinstance(field, kinds):
                raise error(f"{where}: {field.name!r} is not {expected}.")
            names.append(field.name)
            model = field.related_model
    except FieldDoesNotExist as cause:
        raise error(f"{where}: {cause}") from None
    return "__".join(names), concrete_model(model)


def is_registered(model: type[Model]) -> bool:
    model = concrete_model(model)
    return any(each in registrations for each in (model, *model._meta.get_parent_list()))


@registry_cache
def get_model_config(model: type[Model]) -> ModelConfig | None:
    if concrete_model(model) is not model:
        return get_model_config(concrete_model(model))
    return ModelConfig(model) if is_registered(model) else None


@registry_cache
def all_model_configs() -> tuple[ModelConfig, ...]:
    found = (get_model_config(model) for model in apps.get_models() if not model._meta.proxy)
    return tuple(config for config in found if config)


@registry_cache
def scope_models() -> frozenset[type[Model]]:
    """The models that some ``scope=`` leads to."""
    return frozenset(
        way.config.base_model for config in all_model_configs() for way in config.parent_relations
    )


def require_model_config(model: type[models.Model]) -> ModelConfig:
    config = get_model_config(model)
    if config is None:
        raise PolicyError(
            f"{model._meta.label} is not registered. Call authz.register({model.__name__}) in "
            "its app's access.py."
        )
    return config
