"""The parts of a file that rule files and role registries share. It needs no Django settings."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from graphlib import CycleError, TopologicalSorter
from typing import Any, NamedTuple, TypeVar

from goiter_authz._core.action_names import clean_action
from goiter_authz._core.wording import did_you_mean
from goiter_authz._languages.files.problems import Problems, as_list

_K = TypeVar("_K", bound=Hashable)

VERSION = 1
ROLE_KEYS = ("permissions", "actions", "includes", "name", "scope", "description")


def sections(problems: Problems, source: str, data: object) -> Mapping[str, Any]:
    if isinstance(data, list | tuple):
        return {"rules": data}
    found = problems.table(source, data, ("rules", "roles", "groups", "version", "$schema")) or {}
    version = found.get("version", VERSION)
    if str(version) != str(VERSION):
        problems.add(source, f"It has version {version!r:.20}, and this release reads {VERSION}.")
        return {}
    return found


def actions_of(problems: Problems, where: str, role: Mapping[str, Any]) -> list[str]:
    found = [
        problems.attempt(f"{where}, {key}", clean_action, str(each) if type(each) is int else each)
        for key in ROLE_KEYS[:2]
        if role.get(key) is not None
        for each in as_list(role[key])
    ]
    return list(dict.fromkeys(filter(None, found)))


class Definition(NamedTuple):
    where: str
    actions: Iterable[str]
    includes: Sequence[Any]


def flatten(
    roles: Mapping[_K, Definition], problems: Problems, label: Callable[[_K], str]
) -> dict[_K, frozenset[str]]:
    """Each role's actions, with those of the roles that it includes."""
    for role in roles.values():
        for each in role.includes:
            if each not in roles:
                hint = did_you_mean(label(each), map(label, roles))
                problems.add(role.where, f"It includes {label(each)!r}, which is no role.{hint}")
    graph = {name: [e for e in role.includes if e in roles] for name, role in roles.items()}
    found: dict[_K, frozenset[str]] = {}
    try:
        for name in TopologicalSorter(graph).static_order():
            found[name] = frozenset(roles[name].actions).union(*(found[e] for e in graph[name]))
    except CycleError as error:
        ring = error.args[1][::-1]
        spelt = " -> ".join(repr(label(each)) for each in ring)
        problems.add(roles[ring[0]].where, f"The roles include each other in a cycle: {spelt}.")
    return found
