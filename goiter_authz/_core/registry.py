"""Which models are registered, and with what arguments.

``register()`` only records its arguments. They are interpreted later, by ``ModelConfig``, because
a scope may lead to a model that has not been registered yet.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cache, cached_property
from graphlib import CycleError, TopologicalSorter
from typing import Any, Literal, NamedTuple, TypeVar, cast

from django.apps import apps
from django.contrib.auth import get_user_model
from django.core.exceptions import FieldDoesNotExist, ImproperlyConfigured, ValidationError
from django.db.models import ForeignKey, ManyToManyField, Model
from django.db.models.fields.reverse_related import ForeignObjectRel

from goiter_authz._core.constants import ViaGroup
from goiter_authz._core.exceptions import PolicyError
from goiter_authz._core.keys import Key, RowRef, UnsupportedKey, key_kind, to_key
from goiter_authz._core.wording import did_you_mean

_Function = TypeVar("_Function", bound=Callable[..., object])


@dataclass(frozen=True)
class Registration:
    """The arguments of one ``register()`` call."""

    scopes: tuple[str | ViaGroup, ...]
    owners: tuple[str, ...]
    owner_must_be_member: bool
    attributes: frozenset[str]
    resource: str | None


# The keys are concrete models, never proxies.
registrations: dict[type[Model], Registration] = {}

# Called whenever a model or a code rule is registered. Most of them clear a cache.
registry_listeners: list[Callable[[], None]] = []


def register(
    model: type[Model],
    *,
    scope: str | ViaGroup | Iterable[str | ViaGroup] | None = None,
    owner: str | Iterable[str] | None = None,
    owner_must_be_member: bool = False,
    attributes: Iterable[str] = (),
    resource: str | None = None,
) -> None:
    """Put a model under access control. Call it from the app's ``access.py``.

    ``scope`` is the foreign key path to the object's parent, which can have a parent of its own,
    or a ``ViaGroup``. ``owner`` is a relation path that ends at a user or a group. Each takes one
    value or several.

    With ``owner_must_be_member``, ownership lapses once the owner is in no group of the object's
    tenant. ``attributes`` names the properties and methods that conditions may read. ``resource``
    is another name for the model in rule files.
    """
    is_model = isinstance(model, type) and issubclass(model, Model)
    if not is_model or model._meta.abstract:
        raise ImproperlyConfigured(f"register() takes a model with a table, not {model!r}.")

    model = concrete_model(model)
    registration = Registration(
        scopes=_as_tuple(scope),
        owners=_as_tuple(owner),
        owner_must_be_member=owner_must_be_member,
        attributes=frozenset(_as_tuple(attributes)),
        resource=resource,
    )
    if model not in registrations:
        registrations[model] = registration
    elif registrations[model] != registration:
        raise ImproperlyConfigured(
            f"{model._meta.label} is already registered with other arguments. "
            "Register each model once; a proxy counts as its concrete model."
        )
    notify_registry_changed()


def _as_tuple(value: object) -> tuple[Any, ...]:
    """Turn an argument that is None, one value or several values into a tuple."""
    if value is None:
        return ()
    if isinstance(value, Iterable) and not isinstance(value, str):
        return tuple(value)
    return (value,)


def concrete_model(model: type[Model]) -> type[Model]:
    """Return the model that a proxy stands for, or else the model itself."""
    return model._meta.concrete_model or model


def is_registered(model: type[Model]) -> bool:
    """Whether the model is registered itself, or is a proxy or a child of one that is."""
    model = concrete_model(model)
    if model in registrations:
        return True
    return any(parent in registrations for parent in model._meta.get_parent_list())


def registry_cache(function: _Function) -> _Function:
    """Like ``functools.cache``, but the cache is cleared whenever the registry changes."""
    cached_function = cache(function)
    registry_listeners.append(cached_function.cache_clear)
    return cast(_Function, cached_function)


def notify_registry_changed() -> None:
    for listener in registry_listeners:
        listener()


class InvalidPath(Exception):
    """A path names a field that does not exist, or one of the wrong type."""


class ResolvedPath(NamedTuple):
    path: str  # in the fields' own names: "project", even if it was given as "project_id"
    model: type[Model]  # the concrete model at the end


def fields_along(model: type[Model], path: str) -> Iterator[Any]:
    """Yield each field or reverse relation on a path such as ``"order__project"``.

    They are typed ``Any`` because the stubs give the two no common type for ``related_model``.
    """
    for name in path.split("__"):
        try:
            field = model._meta.get_field(name)
        except FieldDoesNotExist:
            known_names = [known_field.name for known_field in model._meta.get_fields()]
            raise FieldDoesNotExist(
                f"{model._meta.label} has no field {name!r}.{did_you_mean(name, known_names)}"
            ) from None
        yield field
        model = cast(type[Model], field.related_model)


def resolve_foreign_key_path(model: type[Model], path: str) -> ResolvedPath:
    """Follow a path of foreign keys, which leads to at most one row."""
    return _resolve_path(model, path, (ForeignKey,), "a foreign key")


def resolve_relation_path(model: type[Model], path: str) -> ResolvedPath:
    """Follow a path of relations in either direction, which may lead to many rows."""
    return _resolve_path(model, path, (ForeignKey, ManyToManyField, ForeignObjectRel), "a relation")


def _resolve_path(
    model: type[Model], path: str, field_types: tuple[type, ...], expected: str
) -> ResolvedPath:
    fields = []
    try:
        for field in fields_along(model, path):
            fields.append(field)
            if not isinstance(field, field_types):
                raise InvalidPath(f"{field.name!r} is not {expected}.")
    except FieldDoesNotExist as error:
        raise InvalidPath(str(error)) from None
    names = [field.name for field in fields]
    return ResolvedPath("__".join(names), concrete_model(fields[-1].related_model))


class BadOwner(ImproperlyConfigured):
    """The ``owner=`` of a registration cannot be used."""


class OwnerRelation(NamedTuple):
    """A path from an object to its owners, and the model at the end of it."""

    path: str
    model: type[Model]
    kind: Literal["user", "group", "auth_group"]  # the owner's Principal.kind
    must_be_member: bool


def resolve_owner(model: type[Model], owner: object, must_be_member: bool) -> OwnerRelation:
    """Interpret one value of ``owner=``, or raise ``BadOwner``."""
    argument = f"owner={owner!r} of {model._meta.label}"
    if not isinstance(owner, str):
        raise BadOwner(f"{argument} is not a field path.")
    try:
        path, owner_model = resolve_relation_path(model, owner)
    except InvalidPath as error:
        raise BadOwner(f"{argument}: {error}") from None

    if issubclass(owner_model, concrete_model(get_user_model())):
        return OwnerRelation(path, owner_model, "user", must_be_member)
    # By label, because our Group model imports this module.
    label = owner_model._meta.label
    if label == "goiter_authz.Group":
        return OwnerRelation(path, owner_model, "group", must_be_member)
    if label == "auth.Group":
        return OwnerRelation(path, owner_model, "auth_group", must_be_member)
    raise BadOwner(f"{argument} ends at {label}, not at a user or a Group.")


class BadScope(ImproperlyConfigured):
    """The ``scope=`` of a registration cannot be used."""


class ParentRelation(NamedTuple):
    """One step from an object to a scope that directly contains it."""

    path: str | None  # of foreign keys; None for a ViaGroup scope
    model: type[Model]  # the scope's model
    of_child: bool = False  # the foreign key is in the table of a multi-table child

    @property
    def config(self) -> ModelConfig:
        """The config of the scope's model, which is always registered."""
        return require_model_config(self.model)


class ModelConfig:
    """What a model's registration means: its keys, its scopes and its owners.

    A multi-table child inherits the registrations of the models that it extends. Get a config from
    ``get_model_config()``, which keeps one for each concrete model, so that they can be compared
    by identity. Scopes and owners are worked out on first use, and mistakes are raised then.
    """

    def __init__(self, model: type[Model]) -> None:
        self.model = model
        # The model, followed by the models that it extends.
        self.lineage = (model, *model._meta.get_parent_list())

        registered_models = [ancestor for ancestor in self.lineage if ancestor in registrations]
        self._registrations = [registrations[ancestor] for ancestor in registered_models]
        # The model that names the rows in a RowRef, so that a child and its parent are one row.
        self.base_model = registered_models[-1]

        attributes: set[str] = set()
        for registration in self._registrations:
            attributes.update(registration.attributes)
        self.attributes = frozenset(attributes)

        self.has_int_key = key_kind(model) == "int"
        _require_shared_key(model, registered_models)

    def ref(self, obj: Model) -> RowRef:
        return RowRef(self.base_model, to_key(self.model, obj.pk))

    @cached_property
    def field_names(self) -> dict[str, str]:
        """Maps each spelling of a field, such as "project" and "project_id", to its name."""
        names = {}
        for field in (*self.model._meta.fields, *self.model._meta.many_to_many):
            names[field.attname] = field.name
            names[field.name] = field.name
        return names

    @cached_property
    def owners(self) -> tuple[OwnerRelation, ...]:
        owners = []
        for registration in self._registrations:
            for owner in registration.owners:
                owners.append(resolve_owner(self.model, owner, registration.owner_must_be_member))
        return tuple(owners)

    @cached_property
    def parent_relations(self) -> tuple[ParentRelation, ...]:
        """The relations to the scopes that directly contain a row.

        A row lies in the same scopes whichever class it is loaded as, so the scopes of registered
        multi-table children count too.
        """
        relations = list(self._declared_parent_relations)
        for other_model in registrations:
            if self.model in other_model._meta.get_parent_list():
                relations += self._parent_relations_through(require_model_config(other_model))
        return tuple(dict.fromkeys(relations))

    @cached_property
    def _declared_parent_relations(self) -> tuple[ParentRelation, ...]:
        """Those from the ``scope=`` of this model and of the models that it extends."""
        relations = []
        for registration in self._registrations:
            for scope in registration.scopes:
                relations.append(_resolve_scope(self.model, scope))
        return tuple(relations)

    def _parent_relations_through(self, child: ModelConfig) -> Iterator[ParentRelation]:
        """Yield the relations that a multi-table child adds, as paths from this model."""
        joins = child.model._meta.get_path_from_parent(self.model)
        path_to_child = [join.join_field.name for join in joins]
        for relation in child._declared_parent_relations:
            if relation in self._declared_parent_relations:
                continue  # the child inherits it
            if relation.path is None:
                raise BadScope(
                    f"{child.model._meta.label} has a ViaGroup scope that its registered parent "
                    f"{self.model._meta.label} lacks. Give it to the parent."
                )
            path = "__".join([*path_to_child, relation.path])
            yield ParentRelation(path, relation.model, of_child=True)

    @cached_property
    def scope_chain(self) -> tuple[ModelConfig, ...]:
        """This config and those of all its scopes, innermost first: Invoice, Project, Account."""
        parents_of: dict[ModelConfig, list[ModelConfig]] = {}
        pending = [self]
        while pending:
            config = pending.pop()
            parents = [relation.config for relation in config.parent_relations]
            # A model may nest in itself, as folders do. That is not a ring.
            parents_of[config] = [parent for parent in parents if parent is not config]
            pending += [parent for parent in parents if parent not in parents_of]

        try:
            outermost_first = list(TopologicalSorter(parents_of).static_order())
        except CycleError as error:
            ring = " -> ".join(config.model._meta.label for config in error.args[1])
            raise BadScope(
                f"The scopes of several models form a ring: {ring}. Only a key to the same "
                "model may nest."
            ) from None
        return tuple(reversed(outermost_first))

    @cached_property
    def enclosing_models(self) -> frozenset[type[Model]]:
        """The models whose rows can contain a row of this one, at any distance."""
        return _parent_models(self.scope_chain)

    @cached_property
    def has_parallel_scopes(self) -> bool:
        """Whether a row can lie in two scopes, neither of which contains the other."""
        for config in self.scope_chain:
            if len(config.parent_relations) > 1:
                return True
            # One ViaGroup is enough, because any number of groups can hold the row.
            if any(relation.path is None for relation in config.parent_relations):
                return True
        return False


def _require_shared_key(model: type[Model], registered_models: Iterable[type[Model]]) -> None:
    """A child is covered by the rules on its parent row, so one key must name them both."""
    models_sharing_key = [model]
    relation = model._meta.pk.remote_field
    while relation and relation.parent_link:
        parent = concrete_model(relation.model)
        models_sharing_key.append(parent)
        relation = parent._meta.pk.remote_field

    for registered_model in registered_models:
        if registered_model not in models_sharing_key:
            raise UnsupportedKey(
                f"{model._meta.label} extends the registered {registered_model._meta.label} "
                "but does not share its primary key."
            )


def _resolve_scope(model: type[Model], scope: object) -> ParentRelation:
    """Interpret one value of ``scope=``, or raise ``BadScope``."""
    argument = f"scope={scope!r} of {model._meta.label}"
    if isinstance(scope, str):
        try:
            path, scope_model = resolve_foreign_key_path(model, scope)
        except InvalidPath as error:
            raise BadScope(f"{argument}: {error}") from None
        relation = ParentRelation(path, scope_model)
    elif isinstance(scope, ViaGroup) and hasattr(scope.model, "_meta"):
        relation = ParentRelation(path=None, model=concrete_model(scope.model))
        if relation.model is model:
            raise BadScope(f"{argument} leads to its own model. Nest by a foreign key.")
        if issubclass(model, get_user_model()):
            raise BadScope(f"{argument} cannot work: a user's groups never place the user row.")
    else:
        raise BadScope(f"{argument} is neither a foreign key path nor ViaGroup(model).")

    if get_model_config(relation.model) is None:
        raise BadScope(f"{argument} ends at {relation.model._meta.label}, which is not registered.")
    return relation


def _parent_models(configs: Iterable[ModelConfig]) -> frozenset[type[Model]]:
    """Return the base model of every direct scope of these configs."""
    parent_models = set()
    for config in configs:
        for relation in config.parent_relations:
            parent_models.add(relation.config.base_model)
    return frozenset(parent_models)


@registry_cache
def get_model_config(model: type[Model]) -> ModelConfig | None:
    """Return None if the model is not registered. A proxy has its concrete model's config."""
    if concrete_model(model) is not model:
        return get_model_config(concrete_model(model))
    if not is_registered(model):
        return None
    return ModelConfig(model)


def require_model_config(model: type[Model]) -> ModelConfig:
    """Like ``get_model_config()``, but raise ``PolicyError`` if the model is not registered."""
    config = get_model_config(model)
    if config is None:
        raise PolicyError(
            f"{model._meta.label} is not registered. Call authz.register({model.__name__}) in "
            "its app's access.py."
        )
    return config


@registry_cache
def all_model_configs() -> tuple[ModelConfig, ...]:
    """Return the configs of all registered models and of their multi-table children."""
    configs = [get_model_config(model) for model in apps.get_models() if not model._meta.proxy]
    return tuple(config for config in configs if config is not None)


@registry_cache
def scope_models() -> frozenset[type[Model]]:
    """Return the models that some ``scope=`` leads to."""
    return _parent_models(all_model_configs())


def key_or_none(config: ModelConfig, value: object) -> Key | None:
    """Like ``to_key()``, but return None for a value that no row can have as its key.

    That includes values that a database would reject: integers over 64 bits, and text with a NUL.
    """
    if type(value) is int and config.has_int_key:
        return value if -(2**63) <= value < 2**63 else None
    if value is None:
        return None
    try:
        key = to_key(config.model, value)
    except ValidationError:
        return None
    if isinstance(key, str):
        return None if "\0" in key else key
    return key if abs(key) < 2**63 else None
