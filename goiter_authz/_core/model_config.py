"""``ModelConfig``: what a model's registration means, above all which scopes contain its rows."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from functools import cached_property
from graphlib import CycleError, TopologicalSorter
from typing import NamedTuple

from django.apps import apps
from django.core.exceptions import ValidationError
from django.db.models import Model

from goiter_authz._core.exceptions import PolicyError
from goiter_authz._core.generic_keys import GenericKey
from goiter_authz._core.keys import Key, RowRef, UnsupportedKey, key_kind, to_key
from goiter_authz._core.owners import OwnerRelation, resolve_owner
from goiter_authz._core.parent_relations import BadScope, resolve_scope
from goiter_authz._core.registry import concrete_model, is_registered, registrations, registry_cache
from goiter_authz._core.user_model import user_model


class ParentRelation(NamedTuple):
    """One step from an object to a scope that directly contains it."""

    path: str | None  # to the field that names the scope; None for a ViaGroup scope
    model: type[Model]  # the scope's model
    is_many_to_many: bool = False
    generic_key: GenericKey | None = None  # set if the field is a GenericForeignKey
    is_on_child_model: bool = False  # the field is in the table of one of child_models

    @property
    def is_via_group(self) -> bool:
        """Whether the scope's own group holds the object, which has no foreign key to it."""
        return self.path is None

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
    def child_models(self) -> tuple[ModelConfig, ...]:
        """The multi-table children that a stored row of this model may also be.

        They are its own descendants, and its siblings with theirs: two children can extend the
        same parent row.
        """
        children = []
        for model in apps.get_models():
            is_other_table = not model._meta.proxy and model not in self.lineage
            if is_other_table and issubclass(model, self.base_model):
                children.append(require_model_config(model))
        return tuple(children)

    @cached_property
    def parent_relations(self) -> tuple[ParentRelation, ...]:
        """The relations to the scopes that directly contain a row.

        A row lies in the same scopes whichever class it is loaded as, so the scopes of registered
        multi-table children count too.
        """
        relations = list(self._declared_parent_relations)
        for child in self.child_models:
            if child.model in registrations and not self.lacks_scopes_of(child):
                relations += self._parent_relations_through(child)
        return tuple(dict.fromkeys(relations))

    def lacks_scopes_of(self, child: ModelConfig) -> bool:
        """Whether the scopes that a sibling adds are left out of ``parent_relations``.

        They are if they lead back to the same parent model, as when projects lie in accounts and
        both extend ``Node``. Taking them over could make a ring, which no walk can follow.
        """
        if self.model in child.lineage:
            return False
        return self.base_model in _base_models_above(self._relations_added_by(child))

    @cached_property
    def _declared_parent_relations(self) -> tuple[ParentRelation, ...]:
        """Those from the ``scope=`` of this model and of the models that it extends."""
        relations = []
        for registration in self._registrations:
            for scope in registration.scopes:
                parents = resolve_scope(self.model, scope)
                relations += [ParentRelation(*parent) for parent in parents]
        return tuple(relations)

    def _parent_relations_through(self, child: ModelConfig) -> Iterator[ParentRelation]:
        """Yield the relations that a multi-table child adds, as paths from this model."""
        # To a sibling, the path goes up to the model that both extend, and then down.
        shared_model = self._nearest_shared_model(child)
        joins = [
            *self.model._meta.get_path_to_parent(shared_model),
            *child.model._meta.get_path_from_parent(shared_model),
        ]
        path_to_child = "__".join(join.join_field.name for join in joins)
        for relation in self._relations_added_by(child):
            if relation.path is None:
                raise BadScope(
                    f"{child.model._meta.label} has a ViaGroup scope that its registered parent "
                    f"{shared_model._meta.label} lacks. Give it to the parent."
                )
            generic_key = relation.generic_key
            yield relation._replace(
                path=f"{path_to_child}__{relation.path}",
                generic_key=generic_key.behind(path_to_child) if generic_key else None,
                is_on_child_model=True,
            )

    def _nearest_shared_model(self, child: ModelConfig) -> type[Model]:
        """This model for one of its descendants, and for a sibling the model that both extend."""
        shared_models = [model for model in self.lineage if model in child.lineage]
        return next(model for model in shared_models if is_registered(model))

    def _relations_added_by(self, child: ModelConfig) -> list[ParentRelation]:
        inherited = require_model_config(
            self._nearest_shared_model(child)
        )._declared_parent_relations
        return [
            relation for relation in child._declared_parent_relations if relation not in inherited
        ]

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
        if issubclass(self.model, user_model()):
            _require_unshared(self, outermost_first)
        return tuple(reversed(outermost_first))

    @cached_property
    def enclosing_models(self) -> frozenset[type[Model]]:
        """The models whose rows can contain a row of this one, at any distance."""
        return _parent_models(self.scope_chain)

    @cached_property
    def has_parallel_scopes(self) -> bool:
        """Whether a row can lie in two scopes, neither of which contains the other."""
        for config in self.scope_chain:
            if len(config.parent_relations) > 1 or config.has_scope_links:
                return True
            # One ViaGroup is enough, because any number of groups can hold the row.
            if any(relation.is_via_group for relation in config.parent_relations):
                return True
        return False

    @cached_property
    def has_scope_links(self) -> bool:
        """Whether a many-to-many field is among the model's own scopes."""
        return any(relation.is_many_to_many for relation in self.parent_relations)

    @cached_property
    def can_be_shared(self) -> bool:
        """Whether tenants can share a row on purpose: by its own links, or those of a scope."""
        return any(config.has_scope_links for config in self.scope_chain)

    @cached_property
    def home_parents(self) -> frozenset[ModelConfig]:
        """The parents that somebody belongs to because they belong to a row of this model.

        Each tenant that shares a row can hand out a place in it. So belonging stops at that row,
        and never leads out of it sideways, by another key of something inside.
        """
        if self.has_scope_links:
            return frozenset()
        parents = {relation.config for relation in self.parent_relations}
        if self.can_be_shared:
            parents = {parent for parent in parents if parent.can_be_shared}
            # Groups can put one row in two shared scopes, which different tenants share.
            parents -= {rel.config for rel in self.parent_relations if rel.is_via_group}
        return frozenset(parents)


def _require_unshared(user_config: ModelConfig, scopes: Iterable[ModelConfig]) -> None:
    for scope in scopes:
        if scope.has_scope_links:
            raise BadScope(
                f"{user_config.model._meta.label} would lie in {scope.model._meta.label}, which "
                "has a many-to-many scope. But tenants cannot share a user row, since whoever may "
                "change it in one of them could sign in as that user in the others."
            )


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


def _base_models_above(relations: Iterable[ParentRelation]) -> set[type[Model]]:
    """The base models that these relations lead to, and on from there by any model of a row."""
    base_models = set()
    pending = list(relations)
    while pending:
        base_model = pending.pop().config.base_model
        if base_model in base_models:
            continue
        base_models.add(base_model)
        base = require_model_config(base_model)
        for config in (base, *base.child_models):
            pending += config._declared_parent_relations
    return base_models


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
