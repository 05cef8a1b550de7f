"""Creating and moving host rows on someone's behalf.

A row is judged as Django is about to save it, so it does not matter which code built it. What
only shows afterwards (many-to-many owners, ``update()``, ``bulk_create``) is judged before the
transaction ends.
"""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

from django.apps import apps
from django.core.exceptions import ValidationError
from django.db import transaction
from django.db.models import Model, signals
from django.utils.translation import gettext as _
from mptt.exceptions import InvalidMove

from goiter_authz._core.actions import ADD, CHANGE, MANAGE_ACCESS
from goiter_authz._core.constants import FieldNames
from goiter_authz._core.keys import RowRef
from goiter_authz._core.registry import (
    ModelConfig,
    all_model_configs,
    get_model_config,
    is_registered,
    registry_listeners,
)
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._engine.checks.evaluate import evaluate, is_allowed_as_new
from goiter_authz._engine.lists.scope_filters import within_scopes_filter
from goiter_authz._engine.refusals import refusal
from goiter_authz._engine.snapshot.object_relations import ObjectRelations
from goiter_authz._guards.writes import owners as owning
from goiter_authz._tenancy.current_scope import request_scope_for, scope_of_request
from goiter_authz._tenancy.request import accessor_of
from goiter_authz.models import Group
from goiter_authz.models._references import fetch_row, policy_database, unfiltered


class Misplaced(ValidationError):
    """A row may not lie where its keys say, whoever asks."""


def _two_tenants() -> Misplaced:
    return Misplaced(_("This would belong to two tenants at once."), code="two_tenants")


def _inside_itself() -> Misplaced:
    return Misplaced(_("This cannot be put inside itself."), code="cycle")


@dataclass
class _Row:
    config: ModelConfig
    obj: Model
    before: ObjectRelations | None  # None for a new row
    manages: bool  # as things stood, since a new owner might be made a manager
    approved: frozenset[RowRef]  # the scopes that its keys may lead to
    home: ObjectRelations | None = None  # the scope whose own group a new row joins
    is_new: bool = False


class Writes:
    """The saves that one accessor makes on some models."""

    def __init__(self, request: Any) -> None:
        self.request, self.accessor = request, accessor_of(request)
        self.watched: set[type[Model]] = set()
        self.fields: dict[type[Model], FieldNames] = {}
        self._stored: dict[RowRef, _Row] = {}
        self._new: dict[int, _Row] = {}

    @property
    def saw_any(self) -> bool:
        return bool(self._stored)

    def cleared(self, obj: Model) -> None:
        """Note a stored row on which the caller has already checked its own action."""
        context = AccessorContext(self.accessor)
        if (relations := context.snapshot.relations_of(obj)) and relations.ref not in self._stored:
            manages = evaluate(context, MANAGE_ACCESS, obj).allowed
            approved = _stored_places(relations)
            self._stored[relations.ref] = _Row(relations.config, obj, relations, manages, approved)

    def created(self, objects: Iterable[object]) -> None:
        """Judge rows that came with no signal: by ``bulk_create``, or old ones by ``get``.

        Since there is no telling which, they gain neither an owner nor a group.
        """
        for obj in objects:
            if isinstance(obj, Model) and (config := self.watching(obj)):
                if obj.pk is None:
                    raise refusal(self.accessor, ADD, obj)
                if config.ref(obj) not in self._stored:
                    self._stored[config.ref(obj)] = self._admit(config, obj, is_new=False)

    def _fields(self, config: ModelConfig, obj: Model) -> FieldNames:
        """A guarded form tells its instance which fields it sets."""
        fields: FieldNames = vars(obj).get("_authz_fields", self.fields.get(config.base_model, ()))
        return fields

    def watching(self, obj: Model) -> ModelConfig | None:
        config = get_model_config(obj.__class__)
        return config if config and config.base_model in self.watched else None

    def before_save(self, config: ModelConfig, obj: Model) -> None:
        context = AccessorContext(self.accessor)
        if not (relations := context.snapshot.relations_of(obj)):
            owning.claim(context, config, obj)
            self._new[id(obj)] = row = self._admit(config, obj)
        else:
            if relations.ref not in self._stored:
                if not evaluate(context, CHANGE, obj, None, self._fields(config, obj)).allowed:
                    raise refusal(self.accessor, CHANGE, obj)
                self.cleared(obj)
            row = self._stored[relations.ref]
            self._move(context, row, obj)
        if not row.manages and owning.reassigns(context, config, obj, row.before):
            raise refusal(self.accessor, MANAGE_ACCESS, obj)

    def after_save(self, config: ModelConfig, obj: Model) -> None:
        if row := self._new.pop(id(obj), None):
            self._stored[config.ref(obj)] = row
            _go_home(row)

    def _admit(self, config: ModelConfig, obj: Model, is_new: bool = True) -> _Row:
        context = AccessorContext(self.accessor)
        by_group = {way.config.base_model for way in config.parent_relations if not way.path}
        home = (
            context.snapshot.relations_of(scope_of_request(self.request))
            if by_group and is_new
            else None
        )
        if home and home.ref.model not in by_group:
            home = None
        if not is_allowed_as_new(context, ADD, config, obj, home, self._fields(config, obj)):
            raise refusal(self.accessor, ADD, obj)
        places = _own_places(context, config, obj)
        if len({t for each in (*places, home) if each for t in each.outermost}) > 1:
            raise _two_tenants()
        fence = context.snapshot.relations_of(request_scope_for(self.request, config.model))
        around = {ref for each in (*places, home) if each for ref in each.scopes}
        if fence and fence.ref.model in config.enclosing_models and fence.ref not in around:
            raise Misplaced(_("This lies outside the scope of the request."), code="outside")
        manages = is_allowed_as_new(context, MANAGE_ACCESS, config, obj, home, ())
        return _Row(
            config, obj, None, manages, frozenset(each.ref for each in places), home, is_new
        )

    def _move(self, context: AccessorContext, row: _Row, obj: Model) -> None:
        places = _own_places(context, row.config, obj)
        wanted = frozenset(each.ref for each in places)
        if wanted == row.approved:
            return
        if not is_allowed_as_new(
            context, ADD, row.config, obj, None, self._fields(row.config, obj)
        ):
            raise refusal(self.accessor, ADD, obj)
        if row.before and any(row.before.ref in each.scopes for each in places):
            raise _inside_itself()
        if len({tenant for each in places for tenant in each.outermost}) > 1:
            raise _two_tenants()
        row.approved = wanted

    def finish(self) -> None:
        context = AccessorContext(self.accessor)
        for config in {row.config for row in self._stored.values()}:
            mine = {ref.key: row for ref, row in self._stored.items() if row.config is config}
            for key, relations in context.snapshot.relations(config, mine).items():
                self._review(context, mine[key], relations)

    def _review(self, context: AccessorContext, row: _Row, relations: ObjectRelations) -> None:
        if _stored_places(relations) != row.approved:
            self._move(context, row, unfiltered(row.config.model).get(pk=relations.ref.key))
        if not row.manages and owning.changed_hands(context, relations, row.before):
            raise refusal(self.accessor, MANAGE_ACCESS, row.obj)
        if row.is_new:
            owning.claim_by_link(context, relations, row.obj)
        tenants = row.before.tenants if row.before else frozenset()
        if relations.tenants != tenants and (
            len(relations.tenants) > 1 or _straddled(relations, tenants)
        ):
            raise _two_tenants()


def _own_places(context: AccessorContext, config: ModelConfig, obj: Model) -> list[ObjectRelations]:
    (places,) = context.snapshot.placements(config, [obj])
    if None in places:
        raise refusal(context.accessor, ADD, obj)
    return [relations for relations in places if relations]


def _stored_places(relations: ObjectRelations) -> frozenset[RowRef]:
    """The scopes that a stored row's foreign keys lead to."""
    keyed = {
        way.config for way in relations.config.parent_relations if way.path and not way.of_child
    }
    return frozenset(
        RowRef(config.base_model, key) for config, key in relations.parents if config in keyed
    )


def _go_home(row: _Row) -> None:
    if row.home:
        Group.objects.of(fetch_row(row.home.ref)).add(row.obj)


def _straddled(moved: ObjectRelations, left: frozenset[RowRef]) -> bool:
    """Does something in a moved scope still lie, by another key, in a tenant that it left?"""
    return any(
        unfiltered(config.model)
        .filter(
            within_scopes_filter(config, [moved.ref]),
            within_scopes_filter(config, left - moved.scopes),
        )
        .exists()
        for config in all_model_configs()
        if config.has_parallel_scopes
        and moved.ref.model in config.enclosing_models
        and left - moved.scopes
    )


_current: ContextVar[Writes | None] = ContextVar("goiter_authz_writes", default=None)


@contextmanager
def on_behalf_of(request: Any, models: dict[type[Model], FieldNames]) -> Iterator[Writes]:
    """Judge every save of these models, each for the given fields. A refusal undoes the block."""
    outer = _current.get()
    is_same = outer and outer.accessor == accessor_of(request)
    writes = outer if outer and is_same else Writes(request)
    watched = writes.watched
    writes.watched = {
        config.base_model for model in models if (config := get_model_config(model))
    } | watched
    writes.fields |= {
        e.base_model: fields for m, fields in models.items() if (e := get_model_config(m))
    }
    token = _current.set(writes)
    try:
        with transaction.atomic(using=policy_database()):
            yield writes
            writes.finish()
    except InvalidMove:
        raise _inside_itself() from None
    finally:
        _current.reset(token)
        writes.watched = watched


def watch(model: type[Model]) -> None:
    """Judge the saves of one more model, for the rest of the block."""
    if (writes := _current.get()) and (config := get_model_config(model)):
        writes.watched = writes.watched | {config.base_model}


def limit_to(model: type[Model], fields: FieldNames) -> None:
    """Say which fields of a model the request sets, once a guarded form or serializer knows."""
    if (writes := _current.get()) and (config := get_model_config(model)):
        writes.fields[config.base_model] = fields


def before_save(instance: Model, **kwargs: Any) -> None:
    if (writes := _current.get()) and (config := writes.watching(instance)):
        writes.before_save(config, instance)


def after_save(instance: Model, **kwargs: Any) -> None:
    if (writes := _current.get()) and (config := writes.watching(instance)):
        writes.after_save(config, instance)


def _connect_to_registered_models() -> None:
    for model in apps.get_models():
        if is_registered(model):
            signals.pre_save.connect(before_save, model)
            signals.post_save.connect(after_save, model)


def connect_save_receivers() -> None:
    _connect_to_registered_models()
    registry_listeners.append(_connect_to_registered_models)
