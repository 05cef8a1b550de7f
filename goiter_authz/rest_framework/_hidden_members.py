"""A client cannot send back the members of a relation that it was not shown, so they must stay."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from django.db.models import Model
from rest_framework.serializers import BaseSerializer

from goiter_authz._core.actions import CHANGE, VIEW
from goiter_authz._core.batches import batches
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._engine.checks.prefetch import prefetch_objects
from goiter_authz._engine.refusals import refusal
from goiter_authz._guards.attachment import attach, attached
from goiter_authz._guards.read_guard import ReadGuard
from goiter_authz._guards.relations import related_model, relation_named
from goiter_authz._guards.type_aliases import Relation
from goiter_authz._guards.writes.write_guard import WriteGuard
from goiter_authz.models._references import unfiltered
from goiter_authz.rest_framework._serializer_introspection import (
    SerializerField,
    delegates_of,
    innermost_field,
    list_child,
    writable_fields,
)
from goiter_authz.rest_framework._serializer_output import is_item_shown


def hidden_members(
    context: AccessorContext, list_field: SerializerField, members: Sequence[Model]
) -> list[Model]:
    """Return the rows that a list leaves out of its output."""
    prefetch_objects(context, members, VIEW)
    read_guard = ReadGuard(context, calls_methods=True)
    return [member for member in members if not is_item_shown(read_guard, list_field, member)]


@dataclass
class _Links:
    """Pairs of a row's key and a member's key, in one relation."""

    model: type[Model]
    relation: Relation
    pairs: set[tuple[object, object]]


@dataclass
class _LinksToKeep:
    """Attached to a write guard."""

    serializers: list[SerializerField] = field(default_factory=list)
    links: list[_Links] = field(default_factory=list)


def note_hidden_members(write_guard: WriteGuard, serializer: SerializerField) -> None:
    """Before a serializer's input is saved, remember the hidden members of what it can set."""
    to_keep = attached(write_guard, _LinksToKeep) or _LinksToKeep()
    attach(write_guard, to_keep)
    context = write_guard.context()
    if context.forced_decision or any(serializer is noted for noted in to_keep.serializers):
        return
    to_keep.serializers.append(serializer)
    instance = getattr(serializer, "instance", None)
    values = ReadGuard(context, calls_methods=False).values_at([instance], [])
    rows = [row for row in values if isinstance(row, Model) and not row._state.adding]
    to_keep.links += _hidden_links(context, innermost_field(serializer), rows, set())


def require_hidden_members_kept(write_guard: WriteGuard) -> None:
    """The host's ``update()`` may have deleted all the members, to make them again from input."""
    to_keep = attached(write_guard, _LinksToKeep) or _LinksToKeep()
    for links in to_keep.links:
        keys = list({key for key, _member_key in links.pairs})
        if not links.pairs <= _stored_pairs(links.model, links.relation, keys):
            raise refusal(write_guard.accessor, CHANGE, related_model(links.relation))


def _hidden_links(
    context: AccessorContext,
    serializer: SerializerField,
    rows: Sequence[Model],
    visited: set[tuple[type, Model]],
) -> Iterator[_Links]:
    rows = [row for row in rows if (type(serializer), row) not in visited]
    visited.update((type(serializer), row) for row in rows)
    for model in {row.__class__ for row in rows}:
        rows_of_model = [row for row in rows if row.__class__ is model]
        for handler in (serializer, *delegates_of(serializer)):
            for inner in writable_fields(handler):
                yield from _hidden_links_of_field(context, inner, rows_of_model, visited)


def _hidden_links_of_field(
    context: AccessorContext,
    source_field: SerializerField,
    rows: Sequence[Model],
    visited: set[tuple[type, Model]],
) -> Iterator[_Links]:
    item = innermost_field(source_field)
    is_list = list_child(source_field) is not None
    if not is_list and not isinstance(item, BaseSerializer):
        return
    for name in source_field.source_attrs:
        if name == "all":
            continue
        model = rows[0].__class__
        relation = relation_named(model, name)
        if relation is None:
            return
        pairs = _stored_pairs(model, relation, [row.pk for row in rows])
        members = unfiltered(related_model(relation)).in_bulk({key for _key, key in pairs})
        rows = list(members.values())
        if relation.many_to_many or not relation.concrete:
            hidden_keys = {row.pk for row in hidden_members(context, source_field, rows)}
            if hidden_keys:
                yield _Links(model, relation, {pair for pair in pairs if pair[1] in hidden_keys})
            rows = [row for row in rows if row.pk not in hidden_keys]
        if not rows:
            return
    if isinstance(item, BaseSerializer):
        yield from _hidden_links(context, item, rows, visited)


def _stored_pairs(
    model: type[Model], relation: Relation, keys: Sequence[object]
) -> set[tuple[object, object]]:
    pairs: set[tuple[object, object]] = set()
    for batch in batches(keys):
        rows = unfiltered(model).filter(pk__in=batch)
        pairs.update(rows.values_list("pk", f"{relation.name}__pk"))
    return {pair for pair in pairs if pair[1] is not None}
