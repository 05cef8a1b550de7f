"""Links between groups, or between roles, may not form a cycle or a long chain, or tie tenants.

A link runs from its start to its end: from a group to its parent, or from a role to one that it
includes.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from graphlib import CycleError, TopologicalSorter
from itertools import chain
from typing import TypeAlias

from goiter_authz._core.exceptions import PolicyError
from goiter_authz._core.keys import RowRef
from goiter_authz._core.registry import concrete_model
from goiter_authz._core.settings import get_setting
from goiter_authz._engine.snapshot.reader import Snapshot
from goiter_authz._engine.snapshot.tenant_crossing import link_leaves_shared_row
from goiter_authz._languages.files.name_syntax import format_ref
from goiter_authz._writes.message_names import (
    short_name_for_actor,
)
from goiter_authz._writes.validation.tenants import LockedRows, fetch_stored, require_one_tenant
from goiter_authz.models._base import NamedRow
from goiter_authz.models._link import Link
from goiter_authz.models._references import policy_database, unfiltered
from goiter_authz.models._write_lock import WriteLock

# The primary keys of a link's start and end.
LinkKeys: TypeAlias = tuple[int, int]
_START = 0
_END = 1

_MAX_LOCK_NAME_LENGTH = 255


def linked_model(link_model: type[Link]) -> type[NamedRow]:
    """Group for GroupLink, and Role for RoleLink."""
    model = link_model._meta.get_field(link_model.ends[_START]).related_model
    assert isinstance(model, type) and issubclass(model, NamedRow)
    return model


def end_keys(link: Link) -> LinkKeys:
    start_field, end_field = link.ends
    return getattr(link, f"{start_field}_id"), getattr(link, f"{end_field}_id")


def require_both_ends(links: Iterable[LinkKeys]) -> None:
    if any(None in link for link in links):
        raise PolicyError("A link needs a saved group or role at each end.")


def validate_links(link_model: type[Link], new_links: Collection[LinkKeys]) -> None:
    """Refuse links that may not be added. Call it in the transaction that adds them."""
    if not new_links:
        return
    require_both_ends(new_links)
    model = linked_model(link_model)
    connected_links = _lock_connected_links(link_model, new_links)

    rows = fetch_stored(model, chain.from_iterable(new_links))
    locked_rows = LockedRows(row._scope_ref for row in rows.values())
    for start, end in new_links:
        require_one_tenant("The link", locked_rows, [rows[start], rows[end]])
        scopes = [rows[start]._scope_ref, rows[end]._scope_ref]
        if link_leaves_shared_row(locked_rows.relations, scopes):
            raise PolicyError(
                "The link would lead out of a row that tenants can share, and so could tie them "
                "together. Give each end rules of its own instead."
            )
    _require_no_cycle_or_long_chain(model, connected_links, new_links)


def _lock_connected_links(link_model: type[Link], new_links: Collection[LinkKeys]) -> set[LinkKeys]:
    """Return the new links and all that chain up with them, having locked each tenant involved.

    Two concurrent writes could each be valid alone, and form a cycle or a long chain together.
    Their chains would meet at some group or role, so both would need the lock of its tenant.
    """
    held_locks: set[str] = set()
    while True:
        links = set(new_links)
        links.update(_follow_links(link_model, new_links, towards=_START))
        links.update(_follow_links(link_model, new_links, towards=_END))
        missing_locks = _lock_names(link_model, links) - held_locks
        if not missing_locks:
            return links
        for name in sorted(missing_locks):
            WriteLock.take(name, policy_database())
        held_locks |= missing_locks
        # Read the links again, since others may have written while this waited.


def _follow_links(
    link_model: type[Link], new_links: Collection[LinkKeys], *, towards: int
) -> set[LinkKeys]:
    """The stored links that lead up to the new ones (``_START``), or on from them (``_END``)."""
    near_side = _END if towards == _START else _START
    lookup = f"{link_model.ends[near_side]}__in"
    links: set[LinkKeys] = set()
    visited: set[int] = set()
    frontier = {link[towards] for link in new_links}
    while frontier:
        visited |= frontier
        adjacent = unfiltered(link_model).filter(**{lookup: frontier})
        next_links = set(adjacent.values_list(*link_model.ends))
        links |= next_links
        frontier = {link[towards] for link in next_links} - visited
    return links


def _lock_names(link_model: type[Link], links: Iterable[LinkKeys]) -> set[str]:
    """One name for each tenant in which the links have an end. ROOT has a lock of its own."""
    rows = unfiltered(linked_model(link_model)).in_bulk(set(chain.from_iterable(links)))
    scopes = {row._scope_ref for row in rows.values()}
    relations = Snapshot(fresh=True).relations_at(scopes)
    tenants: set[RowRef | None] = set()
    for scope in scopes:
        if scope in relations:
            tenants.update(relations[scope].outermost)
        else:
            tenants.add(None)
    prefix = concrete_model(link_model)._meta.model_name
    return {f"{prefix} {format_ref(tenant)}"[:_MAX_LOCK_NAME_LENGTH] for tenant in tenants}


def _require_no_cycle_or_long_chain(
    model: type[NamedRow], links: Iterable[LinkKeys], new_links: Collection[LinkKeys]
) -> None:
    successors: dict[int, set[int]] = defaultdict(set)
    for start, end in links:
        successors[start].add(end)
    try:
        # The sorter takes successors for predecessors, so both its order and a cycle are reversed.
        ends_first = list(TopologicalSorter(successors).static_order())
    except CycleError as error:
        cycle = list(reversed(error.args[1]))
        raise PolicyError(
            f"The link would make a cycle of {model._meta.verbose_name_plural}: "
            f"{_describe_chain(model, cycle)}. Remove one of the other links first."
        ) from None

    longest = _longest_chain(successors, ends_first, new_links)
    link_count = len(longest) - 1
    max_depth = get_setting("MAX_DEPTH")
    if link_count > max_depth:
        raise PolicyError(
            f"The link would make a chain of {link_count} links, and MAX_DEPTH is {max_depth}: "
            f"{_describe_chain(model, longest)}. Shorten the chain, or raise "
            "GOITER_AUTHZ['MAX_DEPTH']."
        )


def _longest_chain(
    successors: Mapping[int, set[int]], ends_first: list[int], new_links: Collection[LinkKeys]
) -> list[int]:
    """The nodes of the longest chain that runs through one of the new links.

    ``ends_first`` lists every node after all of its successors.
    """
    longest_from: dict[int, list[int]] = {}
    for node in ends_first:
        onward_chains = [longest_from[successor] for successor in successors.get(node, ())]
        longest_from[node] = [node, *max(onward_chains, key=len, default=[])]

    longest_to = {node: [node] for node in ends_first}
    for node in reversed(ends_first):
        for successor in successors.get(node, ()):
            through_node = [*longest_to[node], successor]
            if len(through_node) > len(longest_to[successor]):
                longest_to[successor] = through_node

    chains = [longest_to[start] + longest_from[end] for start, end in new_links]
    return max(chains, key=len)


def _describe_chain(model: type[NamedRow], ids: list[int]) -> str:
    rows = fetch_stored(model, ids)
    return " -> ".join(short_name_for_actor(rows[pk]) for pk in ids)
