"""What one guarded block knows: whose writes it judges, on which models, and what it has allowed.

The adapters use the methods under "What the caller knows". The modules that judge statements use
the rest.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Protocol

from django.db.models import Model
from django.db.transaction import Atomic
from django.http import HttpRequest

from goiter_authz._core.constants import ANY_FIELD, Accessor, FieldNames
from goiter_authz._core.keys import RowRef
from goiter_authz._core.model_config import ModelConfig, get_model_config
from goiter_authz._core.registry import concrete_model
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._engine.snapshot.object_relations import ObjectRelations
from goiter_authz._engine.snapshot.request_context import context_key, context_values_key
from goiter_authz._guards.type_aliases import ModelField
from goiter_authz._guards.writes.deny_escapes import DeniesBeforeDelete
from goiter_authz._guards.writes.path_steps import PathStep
from goiter_authz._guards.writes.rows import configs_stored_in, ref_of
from goiter_authz._guards.writes.seat_roles import SeatRolesBefore
from goiter_authz.models._references import policy_location


class UnsettledMove(Protocol):
    """A ``Move``, which is made by a module that builds on this one."""

    def note(self, step: PathStep, rows: list[Model]) -> None: ...

    def read_access_before(self) -> None: ...

    def is_moving_all(self, refs: Iterable[RowRef]) -> bool: ...

    def check(self) -> None: ...


@dataclass
class AwaitedLinks:
    """What is still to be judged about a new row, once links have given it its scopes."""

    field_sets: set[FieldNames]  # the fields of each write to it so far
    stand_in_actions: tuple[str, ...]
    names_another_owner: bool


@dataclass
class NewRow:
    """A row that this block inserted. Its creator may go on filling it in."""

    config: ModelConfig
    obj: Model
    may_manage_access: bool
    group_scope: ObjectRelations | None  # the scope whose own group it joined
    awaits_default_owner: bool = True
    awaited_links: AwaitedLinks | None = None  # set if its scope is a many-to-many field
    holds_older_rows: bool = False
    made_in_context: Hashable = field(default_factory=context_key)


@dataclass(frozen=True)
class ChangeRights:
    """The fields of a row that the accessor could change when the block first wrote to it."""

    all_fields: bool
    fields: frozenset[str] = frozenset()


@dataclass
class PendingDelete:
    """One call of ``delete()``, from its first ``pre_delete`` to its last ``post_delete``."""

    origin: object  # the instance or queryset that it was called on
    transaction: Atomic  # the block that Django runs it in
    unjudged_rows: list[Model] = field(default_factory=list)
    judged_refs: set[RowRef] = field(default_factory=set)
    # Rows that may go only as a cascade, each with the rows that could take it along.
    presumed_cascades: list[tuple[Model, set[RowRef]]] = field(default_factory=list)
    awaited_signals: int = 0
    denies_before: list[DeniesBeforeDelete] = field(default_factory=list)
    seat_roles_before: list[SeatRolesBefore] = field(default_factory=list)


@dataclass
class _Authorized:
    """The rows that the caller has checked its own action on, in one request context."""

    changes: set[RowRef] = field(default_factory=set)
    deletes: set[RowRef] = field(default_factory=set)


class WriteGuard:
    """Nested blocks for one accessor share a guard."""

    def __init__(
        self, accessor: Accessor, request: HttpRequest | None, *, watches_everything: bool
    ) -> None:
        self.accessor = accessor
        self.request = request
        self.watches_everything = watches_everything
        # What a guard remembers goes by keys, and so holds in one database and schema only.
        self.location = policy_location()
        # Has any row been judged, or been marked as authorized?
        self.has_seen_rows = False

        self._named_models: set[type[Model]] = set()
        self._stand_in_actions: dict[type[Model], tuple[str, ...]] = {}
        self._model_fields: dict[type[Model], FieldNames] = {}
        # Instances are kept by id(), since an unsaved one has no hash. Holding each instance keeps
        # its id from being reused.
        self._instance_fields: dict[int, tuple[Model, FieldNames]] = {}
        self._refs_when_loaded: dict[int, tuple[Model, RowRef]] = {}
        self._inserted_objects: dict[int, Model] = {}

        self.keys_set_by_lists: set[ModelField] = set()
        self.unchecked_input: dict[RowRef, FieldNames] = {}
        self.changed_rows: set[RowRef] = set()
        self._authorized: dict[Hashable, _Authorized] = defaultdict(_Authorized)
        self.change_rights: dict[tuple[RowRef, Hashable], ChangeRights] = {}  # by context too
        self.new_rows: dict[RowRef, NewRow] = {}
        self.pending_deletes: dict[int, PendingDelete] = {}  # by the id() of their origin
        self.left_their_tenant: list[ObjectRelations] = []  # as they were before
        self.unsettled_move: UnsettledMove | None = None  # of rows that have just lost links
        self.unsettled_savepoints: set[str] = set()  # those that were open when they lost them
        self.open_blocks = 0

    @property
    def authorized_changes(self) -> set[RowRef]:
        return self._authorized[context_values_key()].changes

    @property
    def authorized_deletes(self) -> set[RowRef]:
        return self._authorized[context_values_key()].deletes

    def context(self) -> AccessorContext:
        """A context for the database as it is now. Make a new one after each write."""
        return AccessorContext(self.accessor)

    # What the caller knows

    def watch(self, model: type[Model]) -> None:
        """Judge the writes to one more model, for the rest of the block.

        Name every model that the request's input can drive, registered or not. An unregistered one
        may be a step on an owner's path, or the table behind a many-to-many field.
        """
        self._named_models.add(_base_model(model))

    @contextmanager
    def watching(self, model: type[Model]) -> Iterator[None]:
        """Judge the writes to one more model, but only inside this ``with``."""
        named_models = set(self._named_models)
        self.watch(model)
        try:
            yield
        finally:
            self._named_models = named_models

    def accept_actions(self, model: type[Model], actions: Iterable[str]) -> None:
        """Let a custom action stand in for ``add``, ``change`` and ``delete`` on a model.

        It counts on just the rows where it is allowed, and not inside a nested block.
        """
        self._stand_in_actions[_base_model(model)] = tuple(actions)

    def accept_unchanged_key(self, key: ModelField) -> None:
        """Say that the input sets the reverse side of a foreign key, to a list of rows.

        ``team.reports.set()`` writes the key of every member. Those that had it are not changed.
        """
        self.keys_set_by_lists.add(key)

    def declare_model_fields(self, model: type[Model], fields: FieldNames) -> None:
        """Say which fields the request sets on rows of a model. Otherwise all are needed."""
        self._model_fields[_base_model(model)] = fields

    def declare_instance_fields(self, obj: Model, fields: FieldNames) -> None:
        """The same for one instance, whatever is declared for its model."""
        self._instance_fields[id(obj)] = (obj, fields)
        self.remember_key(obj)

    def mark_authorized(self, obj: Model, *, may_delete: bool = False) -> None:
        """Say that the caller has checked its own action on a stored row.

        Saving the row then needs no ``change``, and with ``may_delete`` deleting it needs no
        ``delete``. A move, a new owner and a deny of ``delete`` are still judged.
        """
        relations = self.context().snapshot.relations_of(obj)
        if relations is None:
            return
        self.has_seen_rows = True
        self.authorized_changes.add(relations.ref)
        if may_delete:
            self.authorized_deletes.add(relations.ref)
        self.remember_key(obj)

    def declare_unchecked_input(self, obj: Model, fields: FieldNames) -> None:
        """Say that input which nobody has checked against an authorized row could reach it.

        Writing one of these fields there needs ``change`` for it after all.
        """
        ref = self.ref_when_loaded(obj)
        if ref is not None:
            earlier = self.unchecked_input.get(ref, ANY_FIELD)
            self.unchecked_input[ref] = join_fields(earlier, fields)

    def remember_key(self, obj: Model) -> None:
        """Say which row an instance stands for, in case it is saved under another key."""
        is_stored = obj.pk is not None and not obj._state.adding
        if is_stored and get_model_config(obj.__class__) is not None:
            self._refs_when_loaded.setdefault(id(obj), (obj, ref_of(obj)))

    @contextmanager
    def nested_block(self) -> Iterator[None]:
        """What is watched or accepted in a block ends with it."""
        named_models = set(self._named_models)
        stand_in_actions = self._stand_in_actions
        self._stand_in_actions = {}
        self.open_blocks += 1
        try:
            yield
        finally:
            self.open_blocks -= 1
            self._named_models = named_models
            self._stand_in_actions = stand_in_actions

    # What the judges ask

    def is_named(self, model: type[Model]) -> bool:
        """Did the caller name this very model, as one that the request's input can drive?"""
        return _base_model(model) in self._named_models

    def watches_rows_in(self, table: type[Model]) -> bool:
        """Does the table hold rows, or parts of rows, of a registered model that is judged?"""
        configs = configs_stored_in(table)
        if not configs:
            return False
        if self.watches_everything or self.is_named(table):
            return True
        return any(config.base_model in self._named_models for config in configs)

    def watches_step(self, step: PathStep) -> bool:
        """A step on a path is judged if either its table or the model of the path is."""
        if self.watches_rows_in(step.config.model):
            return True
        return self.is_named(step.table) or self.watches_rows_in(step.table)

    def stand_in_actions(self, config: ModelConfig) -> tuple[str, ...]:
        return self._stand_in_actions.get(config.base_model, ())

    def declared_fields(self, config: ModelConfig, obj: Model) -> FieldNames:
        """The fields that the request sets on an instance. ``()`` if nobody has said."""
        if id(obj) in self._instance_fields:
            _obj, fields = self._instance_fields[id(obj)]
            return fields
        return self._model_fields.get(config.base_model, ())

    def fields_to_check(self, declared: FieldNames, written: FieldNames) -> FieldNames:
        """In a guarded view, only the fields that the input sets count.

        In ``acting_as()`` all that is written counts, whatever a form or serializer has declared.
        """
        if not self.watches_everything:
            return declared
        return join_fields(declared or ANY_FIELD, written)

    def declared_fields_by_ref(self) -> dict[RowRef, FieldNames]:
        """What was declared for instances of stored rows. An UPDATE knows only their keys."""
        fields_by_ref = {}
        for object_id, (_obj, fields) in self._instance_fields.items():
            if object_id in self._refs_when_loaded:
                _obj, ref = self._refs_when_loaded[object_id]
                fields_by_ref[ref] = fields
        return fields_by_ref

    def ref_when_loaded(self, obj: Model) -> RowRef | None:
        """The row that an instance stood for when the caller told the guard about it."""
        _obj, ref = self._refs_when_loaded.get(id(obj), (obj, None))
        return ref

    def note_inserted(self, objects: Iterable[Model]) -> None:
        self._inserted_objects.update((id(obj), obj) for obj in objects)

    def was_inserted(self, obj: Model) -> bool:
        return id(obj) in self._inserted_objects


def join_fields(first: FieldNames, second: FieldNames) -> FieldNames:
    """Return the fields of one check that stands for both."""
    if first is ANY_FIELD:
        return second
    if second is ANY_FIELD:
        return first
    if not first or not second:
        return ()  # all fields
    return tuple(sorted({*first, *second}))


def _base_model(model: type[Model]) -> type[Model]:
    """A registered model is watched together with its multi-table parents and children."""
    config = get_model_config(model)
    if config is None:
        return concrete_model(model)
    return config.base_model
