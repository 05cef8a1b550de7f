"""Judges a new row whose ``scope=`` is a many-to-many field.

Its links are written after it, so the INSERT cannot tell where it will lie. Each link needs ``add``
as it is written. What depends on all of them is judged when the outermost block ends, and a refusal
then undoes the block.
"""

from collections import defaultdict
from collections.abc import Collection, Iterator

from django.db.models import Model

from goiter_authz._core.actions import ADD, MANAGE_ACCESS
from goiter_authz._core.constants import FieldNames
from goiter_authz._core.keys import Key, RowRef
from goiter_authz._core.model_config import ModelConfig
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._engine.checks.evaluate import is_allowed_in_parents
from goiter_authz._engine.checks.prefetch import prefetch_placements
from goiter_authz._engine.lists.can_any import is_allowed_on_any
from goiter_authz._engine.snapshot.object_relations import (
    ObjectRelations,
    enclosing_scopes,
    innermost,
    ref_of_node,
)
from goiter_authz._guards.writes import moves
from goiter_authz._guards.writes.refusals import may_not_add, may_not_set_owner
from goiter_authz._guards.writes.rows import load_rows, ref_of
from goiter_authz._guards.writes.write_guard import AwaitedLinks, WriteGuard


def gets_links_later(config: ModelConfig) -> bool:
    return any(
        relation.is_many_to_many and not relation.is_on_child_model
        for relation in config.parent_relations
    )


def check_before_links(
    guard: WriteGuard, context: AccessorContext, config: ModelConfig, obj: Model
) -> None:
    """Refuse the INSERT of a row that no links could make acceptable."""
    actions = (ADD, *guard.stand_in_actions(config))
    if not any(is_allowed_on_any(context, action, config.model, None) for action in actions):
        raise may_not_add(guard.accessor, obj)
    moves.require_sound_keys(context, config, obj)


def is_free_to_link(guard: WriteGuard, ref: RowRef) -> bool:
    """Linking a new row is part of adding it, unless it would take older rows along."""
    new_row = guard.new_rows.get(ref)
    if new_row is None or new_row.awaited_links is None:
        return False
    return not new_row.holds_older_rows


def check_links_so_far(guard: WriteGuard, refs: Collection[RowRef]) -> None:
    """Require ``add`` in each scope that these new rows have been linked to."""
    context = guard.context()
    for placed in _read_back(guard, context, refs):
        if placed.lies_in_itself:
            raise moves.inside_itself_error()
        for scope in placed.linked_scopes:
            _require_add(context, placed, [scope])


def check_finished_rows(guard: WriteGuard) -> None:
    """Judge the new rows by where they have ended up. Call it when the outermost block ends."""
    refs = [ref for ref, new_row in guard.new_rows.items() if new_row.awaited_links]
    if not refs:
        return
    context = guard.context()
    for placed in _read_back(guard, context, refs):
        if not placed.parents:
            _require_add(context, placed, [])  # it lies only in ROOT
        for scope in {*placed.linked_scopes, *innermost(placed.parents)}:
            _require_add(context, placed, [scope])
        moves.require_inside_request_scope(context, guard.request, placed.config, placed.parents)

        if placed.awaited.names_another_owner and not is_allowed_in_parents(
            context, MANAGE_ACCESS, placed.config, placed.row, placed.parents, ()
        ):
            raise may_not_set_owner(guard.accessor, placed.row)


class _PlacedRow:
    """A new row as it is stored now, with the scopes that it lies in directly."""

    def __init__(
        self,
        context: AccessorContext,
        row: Model,
        relations: ObjectRelations,
        awaited: AwaitedLinks,
    ) -> None:
        self.row = row
        self.config = relations.config
        self.awaited = awaited
        parents = context.snapshot.relations_at(map(ref_of_node, relations.parents))
        self.parents = list(parents.values())
        (key_parents,) = context.snapshot.placements(self.config, [row])
        key_refs = {parent.ref for parent in key_parents if parent is not None}
        self.linked_scopes = [parent for parent in self.parents if parent.ref not in key_refs]
        around = enclosing_scopes(relations.graph, relations.parents)
        self.lies_in_itself = relations.ref in around.scopes


def _read_back(
    guard: WriteGuard, context: AccessorContext, refs: Collection[RowRef]
) -> Iterator[_PlacedRow]:
    """Leaves out the rows that have been deleted again, or rolled back."""
    keys_by_config: dict[ModelConfig, list[Key]] = defaultdict(list)
    for ref in refs:
        keys_by_config[guard.new_rows[ref].config].append(ref.key)

    for config, keys in keys_by_config.items():
        rows = list(load_rows(config.model, keys).values())
        relations = context.snapshot.relations(config, keys)
        prefetch_placements(context, config, rows)
        moves.prefetch_parents(context, relations.values())
        for row in rows:
            awaited = guard.new_rows[ref_of(row)].awaited_links
            assert awaited is not None
            yield _PlacedRow(context, row, relations[ref_of(row).key], awaited)


def _require_add(
    context: AccessorContext, placed: _PlacedRow, scopes: list[ObjectRelations]
) -> None:
    def allows(action: str, fields: FieldNames) -> bool:
        return is_allowed_in_parents(context, action, placed.config, placed.row, scopes, fields)

    if all(allows(ADD, fields) for fields in placed.awaited.field_sets):
        return
    if not any(allows(action, ()) for action in placed.awaited.stand_in_actions):
        raise may_not_add(context.accessor, placed.row)
