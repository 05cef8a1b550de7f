"""The blocks in which writes are judged, and the route from a statement to its judge."""

from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any

from django.apps import apps
from django.db import connections, transaction
from django.db.models import Model, signals
from django.http import HttpRequest
from mptt.exceptions import InvalidMove

from goiter_authz._core.block_value import BlockValue
from goiter_authz._core.constants import Accessor
from goiter_authz._core.exceptions import AccessDenied
from goiter_authz._core.model_config import get_model_config
from goiter_authz._core.registry import concrete_model, is_registered, registry_listeners
from goiter_authz._engine.identity import Identity
from goiter_authz._guards.writes import (
    deletes,
    linked_rows,
    moves,
    owner_paths,
    owners,
    privileges,
    seats,
)
from goiter_authz._guards.writes.changes import watched_many_to_many
from goiter_authz._guards.writes.inserts import (
    check_returned_as_new,
    forget_reused_keys,
    run_insert,
)
from goiter_authz._guards.writes.interception import Execution, intercept_writes, is_intercepted
from goiter_authz._guards.writes.key_changes import check_key
from goiter_authz._guards.writes.refusals import cannot_judge
from goiter_authz._guards.writes.renames import judging_renames
from goiter_authz._guards.writes.rows import config_of
from goiter_authz._guards.writes.scope_links import judging_scope_links, settle_link_moves
from goiter_authz._guards.writes.statements import Delete, Insert, Statement, Update
from goiter_authz._guards.writes.updates import run_update
from goiter_authz._guards.writes.write_guard import WriteGuard
from goiter_authz._tenancy.request import accessor_of, current_request
from goiter_authz._writes.audit_actor import current_actor
from goiter_authz.models._base import PolicyRow
from goiter_authz.models._references import policy_database, policy_location


@dataclass
class _Block:
    guard: WriteGuard
    is_trusted: bool = False
    # Kept, so that the block is undone even if the code inside it catches the exception.
    refusal: Exception | None = None

    @contextmanager
    def judging(self) -> Iterator[None]:
        try:
            yield
        except (AccessDenied, moves.InvalidPlacement) as error:
            self.refusal = self.refusal or error
            raise


_current_block = BlockValue[_Block]("write_guard")


@contextmanager
def acting_as(accessor: Accessor) -> Iterator[None]:
    """Check every ORM write to a registered model in this block, as made by the accessor.

    The block is one transaction. A refused write raises ``AccessDenied``, or ``ValidationError``
    if a row would lie in two tenants, and the whole block is undone. Reads are not checked: use
    ``permitted()`` for those. Neither is raw SQL.
    """
    Identity(accessor)  # raises for anything that is not an accessor
    outer = _outer_block_for(accessor)
    if outer is not None and outer.guard.watches_everything:
        guard = outer.guard
    else:
        guard = WriteGuard(accessor, current_request.get(), watches_everything=True)
    outer_change_rights = dict(guard.change_rights)
    try:
        with _run_block(_Block(guard)), current_actor.set_for_block(accessor):
            yield
    finally:
        guard.change_rights = outer_change_rights  # the next block is judged afresh
    if outer is not None:
        outer.guard.has_seen_rows |= guard.has_seen_rows


@contextmanager
def trusted() -> Iterator[None]:
    """Let the writes in this block through unchecked, inside ``acting_as()`` or a guarded view.

    Use it for the application's own side effects, and never with values that a user chose. New
    rows get no owner. Outside a guarded block it does nothing.
    """
    outer = _current_block.get()
    trusted_block: AbstractContextManager[None] = nullcontext()
    if outer is not None:
        trusted_block = _current_block.set_for_block(_Block(outer.guard, is_trusted=True))
    with trusted_block:
        yield


@contextmanager
def guard_writes(request: HttpRequest, models: Iterable[type[Model]]) -> Iterator[WriteGuard]:
    """``acting_as()`` for the adapters, on just the models that a request's input can drive."""
    accessor = accessor_of(request)
    outer = _outer_block_for(accessor)
    if outer is None:
        block = _Block(WriteGuard(accessor, request, watches_everything=False))
    else:
        block = _Block(outer.guard, outer.is_trusted)
    with _run_block(block):
        for model in models:
            block.guard.watch(model)
            block.guard.declare_model_fields(model, ())
        yield block.guard


def current_write_guard() -> WriteGuard | None:
    """The guard of the innermost block, if there is one."""
    block = _current_block.get()
    return None if block is None else block.guard


def looking_up(model: type[Model] | None) -> AbstractContextManager[None]:
    """For a field that turns input into rows. One for tags may create what it does not find."""
    guard = current_write_guard()
    if guard is None or model is None:
        return nullcontext()
    return guard.watching(model)


def check_created(objects: Iterable[object]) -> None:
    """Make sure that the rows which a serializer returns as new have been judged as new."""
    block = _current_block.get()
    if block is not None and not block.is_trusted:
        check_returned_as_new(block.guard, objects)


def _outer_block_for(accessor: Accessor) -> _Block | None:
    outer = _current_block.get()
    if outer is None or outer.guard.accessor != accessor or not _is_in_place(outer.guard):
        return None
    return outer


def _is_in_place(guard: WriteGuard) -> bool:
    """False once a router or django-tenants has switched away from where the block began."""
    return guard.location == policy_location()


@contextmanager
def _run_block(block: _Block) -> Iterator[None]:
    guard = block.guard
    outer_deletes = dict(guard.pending_deletes)
    outer = _current_block.get()
    if outer is not None:
        # An inner block that is rolled back must not take the judgement of a removal with it.
        with outer.judging():
            settle_link_moves(outer.guard)
    try:
        with (
            transaction.atomic(using=policy_database()),
            intercept_writes(_route),
            _current_block.set_for_block(block),
            guard.nested_block(),
        ):
            try:
                yield
            except transaction.TransactionManagementError:
                if block.refusal is None:  # else it comes of going on after a caught refusal
                    raise
            if block.refusal is not None:
                raise block.refusal
            settle_link_moves(guard)
            if guard.open_blocks == 1:
                linked_rows.check_finished_rows(guard)
            moves.check_nothing_left_behind(guard)
            with trusted():
                owners.add_default_owners(guard)
    except InvalidMove:
        raise moves.inside_itself_error() from None
    finally:
        guard.pending_deletes = outer_deletes  # without any that failed halfway


def _route(statement: Statement, execute: Execution) -> None:
    block = _current_block.get()
    if block is None:
        execute()
        return

    guard = block.guard
    if block.is_trusted:
        execute()
    else:
        with block.judging():
            deletes.judge_doomed_rows(guard)
            with judging_renames(guard, statement):
                _judge_and_run(guard, statement, execute)
    if statement.using != policy_database() or not _is_in_place(guard):
        return  # its keys name other rows than the guard's do
    if isinstance(statement, Insert) and _starts_a_watched_row(guard, statement.table):
        guard.note_inserted(statement.objects)
        if block.is_trusted:
            forget_reused_keys(guard, statement, execute)


def _starts_a_watched_row(guard: WriteGuard, table: type[Model]) -> bool:
    """An INSERT into a multi-table child's table may only add to a row that is stored already."""
    config = get_model_config(table)
    return config is not None and config.base_model is table and guard.watches_rows_in(table)


def _judge_and_run(guard: WriteGuard, statement: Statement, execute: Execution) -> None:
    affects_seats = seats.is_watched(guard, statement)
    if affects_seats:
        seats.judge_when_run(guard, statement, execute)

    if not affects_seats and not _concerns_guard(guard, statement.table):
        if issubclass(statement.table, PolicyRow):
            settle_link_moves(guard)
        execute()
    elif statement.using != policy_database():
        reason = f"it goes to the database {statement.using!r}, which does not hold the policy"
        raise cannot_judge(guard.accessor, statement.table, reason)
    elif not _is_in_place(guard):
        reason = "the database or the schema has been switched since the block began"
        raise cannot_judge(guard.accessor, statement.table, reason)
    else:
        with judging_scope_links(guard, statement):
            _run_by_kind(guard, statement, execute)


def _run_by_kind(guard: WriteGuard, statement: Statement, execute: Execution) -> None:
    if isinstance(statement, Insert):
        run_insert(guard, statement, execute)
    elif isinstance(statement, Update):
        run_update(guard, statement, execute)
    elif isinstance(statement, Delete):
        deletes.run_delete(guard, statement, execute)
    else:
        raise cannot_judge(guard.accessor, statement.table, "its kind is unknown")


def _concerns_guard(guard: WriteGuard, table: type[Model]) -> bool:
    return bool(
        guard.watches_rows_in(table)
        or watched_many_to_many(guard, table)
        or owner_paths.active_owner_steps(guard, table)
        or moves.active_scope_steps(guard, table)
        or privileges.is_watched_access_table(guard, table)
        or privileges.holds_superuser_flag(guard, table)
    )


# Signals tell what a statement does not: which instance is saved, and what a delete started from.


def _judging_block(instance: Model, using: str) -> _Block | None:
    block = _current_block.get()
    if block is None or block.is_trusted or not is_registered(instance.__class__):
        return None
    table = concrete_model(instance.__class__)
    if not is_intercepted(connections[using]) and block.guard.watches_rows_in(table):
        with block.judging():
            reason = "it is made in another thread, outside the block's transaction"
            raise cannot_judge(block.guard.accessor, table, reason)
    return block if using == policy_database() else None


def _on_pre_save(instance: Model, using: str, **kwargs: Any) -> None:
    block = _judging_block(instance, using)
    if block is None or not block.guard.watches_rows_in(config_of(instance).model):
        return
    context = block.guard.context()
    is_stored = context.snapshot.relations_of(instance) is not None
    with block.judging():
        check_key(block.guard, context, instance, is_stored=is_stored)
    if not is_stored:
        # Before the INSERT, so that a field such as FileField(upload_to=...) can use the owner.
        owners.set_default_owner(context, config_of(instance), instance)


def _on_pre_delete(instance: Model, using: str, origin: object = None, **kwargs: Any) -> None:
    block = _judging_block(instance, using)
    if block is not None:
        with block.judging():
            settle_link_moves(block.guard)  # before the delete is judged by where the row lies
        deletes.note_doomed_row(block.guard, instance, origin)


def _on_post_delete(instance: Model, using: str, origin: object = None, **kwargs: Any) -> None:
    block = _judging_block(instance, using)
    if block is not None:
        with block.judging():
            deletes.note_deleted_row(block.guard, instance, origin)


def _connect_to_registered_models() -> None:
    for model in apps.get_models():
        if is_registered(model):
            signals.pre_save.connect(_on_pre_save, model)
            signals.pre_delete.connect(_on_pre_delete, model)
            signals.post_delete.connect(_on_post_delete, model)


def connect_write_guard() -> None:
    """Call it after the receivers that clean up after a deleted row, so that those run first."""
    _connect_to_registered_models()
    registry_listeners.append(_connect_to_registered_models)
