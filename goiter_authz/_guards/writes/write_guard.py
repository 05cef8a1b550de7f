"""Checks the rows that a request saves.

A row is judged as Django is about to save it, so it does not matter which code built it. What
only shows afterwards (many-to-many owners, ``update()``, ``bulk_create()``) is judged before the
transaction ends. Adapters use ``guard_writes()``, ``current_write_guard()`` and the public members
of ``WriteGuard``::

    with guard_writes(request, [Invoice]) as write_guard:
        write_guard.mark_authorized(invoice)
        invoice.save()
"""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

from django.apps import apps
from django.db import transaction
from django.db.models import Model, signals
from django.http import HttpRequest
from mptt.exceptions import InvalidMove

from goiter_authz._core.actions import ADD, CHANGE, MANAGE_ACCESS
from goiter_authz._core.constants import FieldNames
from goiter_authz._core.keys import RowRef
from goiter_authz._core.model_config import ModelConfig, get_model_config
from goiter_authz._core.registry import is_registered, registry_listeners
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._engine.checks.evaluate import evaluate, is_allowed_as_new
from goiter_authz._engine.refusals import refusal
from goiter_authz._engine.snapshot.object_relations import ObjectRelations
from goiter_authz._guards.writes import moves, owners
from goiter_authz._tenancy.request import accessor_of
from goiter_authz.models import Group
from goiter_authz.models._references import fetch_row, policy_database, unfiltered


@dataclass
class _TrackedRow:
    """A row that may be written, and what is needed to review it at the end of the block."""

    config: ModelConfig
    obj: Model
    before: ObjectRelations | None  # None for a new row
    # Decided beforehand, since the write might make the accessor a manager.
    may_manage_access: bool
    approved_parents: frozenset[RowRef]
    group_scope: ObjectRelations | None = None  # the scope whose own group a new row joins
    gets_default_owner: bool = False


class WriteGuard:
    """Judges one accessor's saves of the watched models."""

    def __init__(self, request: HttpRequest) -> None:
        self.accessor = accessor_of(request)
        self._request = request
        self._watched_models: set[type[Model]] = set()
        self._model_fields: dict[type[Model], FieldNames] = {}
        # By id(), since an unsaved instance has no hash. Holding the instance keeps its id unique.
        self._instance_fields: dict[int, tuple[Model, FieldNames]] = {}
        self._unsaved_rows: dict[int, _TrackedRow] = {}
        self._stored_rows: dict[RowRef, _TrackedRow] = {}

    @property
    def has_seen_rows(self) -> bool:
        """Has any row been saved or marked as authorized?"""
        return bool(self._stored_rows)

    def watch(self, model: type[Model]) -> None:
        """Judge the saves of one more model, for the rest of the block."""
        config = get_model_config(model)
        if config is not None:
            self._watched_models.add(config.base_model)

    def declare_model_fields(self, model: type[Model], fields: FieldNames) -> None:
        """Say which fields the request sets on rows of a model. Otherwise all are needed."""
        config = get_model_config(model)
        if config is not None:
            self._model_fields[config.base_model] = fields

    def declare_instance_fields(self, obj: Model, fields: FieldNames) -> None:
        """The same for one instance, whatever is declared for its model."""
        self._instance_fields[id(obj)] = (obj, fields)

    def mark_authorized(self, obj: Model) -> None:
        """Say that the caller has checked its own action on a stored row.

        Saving the row then needs no ``change``, but a move or a new owner is still judged.
        """
        context = AccessorContext(self.accessor)
        relations = context.snapshot.relations_of(obj)
        if relations is None or relations.ref in self._stored_rows:
            return
        self._stored_rows[relations.ref] = _TrackedRow(
            relations.config,
            obj,
            before=relations,
            may_manage_access=evaluate(context, MANAGE_ACCESS, obj).allowed,
            approved_parents=moves.stored_parents(relations),
        )

    def check_created(self, objects: Iterable[object]) -> None:
        """Judge as new the rows that sent no signal.

        They may come from ``bulk_create()``, or be old ones from ``get()``. Since there is no
        telling which, they gain neither an owner nor a group.
        """
        for obj in objects:
            if not isinstance(obj, Model):
                continue
            config = self._config_if_watched(obj)
            if config is None:
                continue
            if obj.pk is None:
                raise refusal(self.accessor, ADD, obj)
            if config.ref(obj) not in self._stored_rows:
                context = AccessorContext(self.accessor)
                self._stored_rows[config.ref(obj)] = self._check_new_row(context, config, obj, None)

    def _config_if_watched(self, obj: Model) -> ModelConfig | None:
        config = get_model_config(obj.__class__)
        if config is None or config.base_model not in self._watched_models:
            return None
        return config

    def _declared_fields(self, config: ModelConfig, obj: Model) -> FieldNames:
        if id(obj) in self._instance_fields:
            _obj, fields = self._instance_fields[id(obj)]
            return fields
        return self._model_fields.get(config.base_model, ())

    def _before_save(self, obj: Model) -> None:
        config = self._config_if_watched(obj)
        if config is None:
            return
        context = AccessorContext(self.accessor)
        relations = context.snapshot.relations_of(obj)
        if relations is None:
            row = self._before_insert(config, obj)
        else:
            row = self._before_update(context, config, obj, relations.ref)
        if row.may_manage_access:
            return
        if owners.would_reassign_owner(context, config, obj, row.before):
            raise refusal(self.accessor, MANAGE_ACCESS, obj)

    def _before_insert(self, config: ModelConfig, obj: Model) -> _TrackedRow:
        context = AccessorContext(self.accessor)
        owners.set_default_owner(context, config, obj)
        group_scope = moves.group_scope_for_new_row(context, self._request, config)
        row = self._check_new_row(context, config, obj, group_scope)
        row.gets_default_owner = True
        self._unsaved_rows[id(obj)] = row
        return row

    def _before_update(
        self, context: AccessorContext, config: ModelConfig, obj: Model, ref: RowRef
    ) -> _TrackedRow:
        if ref not in self._stored_rows:
            if not evaluate(context, CHANGE, obj, None, self._declared_fields(config, obj)).allowed:
                raise refusal(self.accessor, CHANGE, obj)
            self.mark_authorized(obj)
        row = self._stored_rows[ref]
        self._check_move(context, row, obj)
        return row

    def _after_save(self, obj: Model) -> None:
        config = self._config_if_watched(obj)
        if config is None or id(obj) not in self._unsaved_rows:
            return
        row = self._unsaved_rows.pop(id(obj))
        self._stored_rows[config.ref(obj)] = row
        if row.group_scope is not None:
            Group.objects.of(fetch_row(row.group_scope.ref)).add(obj)

    def _check_new_row(
        self,
        context: AccessorContext,
        config: ModelConfig,
        obj: Model,
        group_scope: ObjectRelations | None,
    ) -> _TrackedRow:
        fields = self._declared_fields(config, obj)
        parents = moves.check_new_row(
            context, self._request, config, obj, fields=fields, group_scope=group_scope
        )
        may_manage_access = is_allowed_as_new(context, MANAGE_ACCESS, config, obj, group_scope, ())
        return _TrackedRow(config, obj, None, may_manage_access, parents, group_scope)

    def _check_move(self, context: AccessorContext, row: _TrackedRow, obj: Model) -> None:
        row.approved_parents = moves.check_move(
            context,
            row.config,
            obj,
            fields=self._declared_fields(row.config, obj),
            before=row.before,
            approved_parents=row.approved_parents,
        )

    def _review_rows(self) -> None:
        """Read every tracked row back, and judge what happened to it without a signal."""
        context = AccessorContext(self.accessor)
        for config in {row.config for row in self._stored_rows.values()}:
            rows = {ref.key: row for ref, row in self._stored_rows.items() if row.config is config}
            for key, relations in context.snapshot.relations(config, rows).items():
                self._review_row(context, rows[key], relations)

    def _review_row(
        self, context: AccessorContext, row: _TrackedRow, after: ObjectRelations
    ) -> None:
        if moves.stored_parents(after) != row.approved_parents:
            self._check_move(context, row, unfiltered(row.config.model).get(pk=after.ref.key))
        if not row.may_manage_access and owners.has_reassigned_owner(context, after, row.before):
            raise refusal(self.accessor, MANAGE_ACCESS, row.obj)
        if row.gets_default_owner:
            owners.add_default_owner(context, after.config, row.obj)
        moves.check_change_of_tenant(row.before, after)


_current_guard: ContextVar[WriteGuard | None] = ContextVar("goiter_authz_writes", default=None)


def current_write_guard() -> WriteGuard | None:
    """Return the guard of the innermost ``guard_writes()`` block, if there is one."""
    return _current_guard.get()


@contextmanager
def guard_writes(request: HttpRequest, models: Iterable[type[Model]]) -> Iterator[WriteGuard]:
    """Judge every save of these models in one transaction, which a refusal rolls back.

    It raises ``AccessDenied`` or ``InvalidPlacement``. Nested blocks for one accessor share a
    guard.
    """
    guard = current_write_guard()
    if guard is None or guard.accessor != accessor_of(request):
        guard = WriteGuard(request)
    watched_outside = set(guard._watched_models)
    for model in models:
        guard.watch(model)
        guard.declare_model_fields(model, ())
    token = _current_guard.set(guard)
    try:
        with transaction.atomic(using=policy_database()):
            yield guard
            guard._review_rows()
    except InvalidMove:
        raise moves.inside_itself_error() from None
    finally:
        _current_guard.reset(token)
        guard._watched_models = watched_outside


def _on_pre_save(instance: Model, **kwargs: Any) -> None:
    guard = current_write_guard()
    if guard is not None:
        guard._before_save(instance)


def _on_post_save(instance: Model, **kwargs: Any) -> None:
    guard = current_write_guard()
    if guard is not None:
        guard._after_save(instance)


def _connect_to_registered_models() -> None:
    for model in apps.get_models():
        if is_registered(model):
            signals.pre_save.connect(_on_pre_save, model)
            signals.post_save.connect(_on_post_save, model)


def connect_save_receivers() -> None:
    """Listen to the saves of every registered model, and of any that is registered later."""
    _connect_to_registered_models()
    registry_listeners.append(_connect_to_registered_models)
