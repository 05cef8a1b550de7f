"""Links between groups, and between roles: no cycle, no long chain, no two tenants."""

from collections import defaultdict
from collections.abc import Collection
from graphlib import CycleError, TopologicalSorter
from typing import Any

from goiter_authz._core.exceptions import PolicyError
from goiter_authz._core.settings import get_setting
from goiter_authz._core.wording import quoted
from goiter_authz._engine.snapshot.reader import Snapshot
from goiter_authz._languages.files.name_syntax import format_ref
from goiter_authz._writes.validation.tenants import LockedRows, fetch_stored, require_one_tenant
from goiter_authz.models._base import Link
from goiter_authz.models._references import policy_database, unfiltered
from goiter_authz.models._write_lock import WriteLock

Pair = tuple[int, int]


def linked_model(link: type[Link]) -> Any:
    return link._meta.get_field(link.ends[0]).related_model


def validate_links(link: type[Link], pairs: Collection[Pair]) -> None:
    """Refuse links that may not be added. Call it in the transaction that adds them."""
    if not pairs:
        return
    model = linked_model(link)
    around = _locked_surroundings(link, pairs)
    things = fetch_stored(model, [end for pair in pairs for end in pair])
    places = LockedRows(thing._scope_ref for thing in things.values())
    for pair in pairs:
        require_one_tenant("The link", [places.of_named(things[end]) for end in pair])
    onward: dict[int, set[int]] = defaultdict(set)
    for start, end in around:
        onward[start].add(end)
    try:
        chain = _longest_chain(onward, pairs)
    except CycleError as error:
        raise PolicyError(
            f"The link would make a cycle of {model._meta.verbose_name_plural}: "
            f"{_spell(model, error.args[1][::-1])}. Remove one of the other links first."
        ) from None
    if len(chain) - 1 > get_setting("MAX_DEPTH"):
        raise PolicyError(
            f"The link would make a chain of {len(chain) - 1} links, and MAX_DEPTH is "
            f"{get_setting('MAX_DEPTH')}: {_spell(model, chain)}. Shorten the chain, or raise "
            "GOITER_AUTHZ['MAX_DEPTH']."
        )


def _locked_surroundings(link: type[Link], pairs: Collection[Pair]) -> set[Pair]:
    """The new links and all that chain up with them, under the lock of each tenant they touch.

    Two writes that could spoil each other meet at some group, and so at its tenant's lock.
    """
    held: set[str] = set()
    while True:
        found = {*pairs, *_reachable(link, pairs, 0), *_reachable(link, pairs, 1)}
        things = unfiltered(linked_model(link)).in_bulk({end for pair in found for end in pair})
        scopes = {thing._scope_ref for thing in things.values()}
        places = Snapshot(fresh=True).relations_at(scopes)
        homes = {t for s in scopes for t in (places[s].outermost if s in places else [None])}
        needed = {f"{link._meta.model_name} {format_ref(home)}"[:255] for home in homes}
        if needed <= held:
            return found
        for name in sorted(needed - held):
            WriteLock.take(name, policy_database())
        held |= needed  # and look again, since others may have written meanwhile


def _reachable(link: type[Link], pairs: Collection[Pair], side: int) -> set[Pair]:
    """The stored links behind (0) or beyond (1) the new ones."""
    found: set[Pair] = set()
    seen: set[int] = set()
    frontier = {pair[side] for pair in pairs}
    while frontier:
        seen |= frontier
        touching = unfiltered(link).filter(**{f"{link.ends[1 - side]}__in": frontier})
        step = set(touching.values_list(*link.ends))
        found |= step
        frontier = {pair[side] for pair in step} - seen
    return found


def _longest_chain(onward: dict[int, set[int]], pairs: Collection[Pair]) -> list[int]:
    """The longest chain that runs through one of the new links."""
    order = list(TopologicalSorter(onward).static_order())
    ahead: dict[int, list[int]] = {}
    for node in order:
        ahead[node] = [node, *max((ahead[n] for n in onward[node]), key=len, default=[])]
    behind = {node: [node] for node in order}
    for node in reversed(order):
        for following in onward[node]:
            behind[following] = max(behind[following], [*behind[node], following], key=len)
    return max((behind[start] + ahead[end] for start, end in pairs), key=len)


def _spell(model: Any, ids: list[int]) -> str:
    things = fetch_stored(model, ids)
    return " -> ".join(quoted(things[each]) for each in ids)
