"""Parses what rule files and the operators' role files share: the sections, and the roles.

It works without Django's settings.
"""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from graphlib import CycleError, TopologicalSorter
from typing import Generic, NamedTuple, TypeVar

from goiter_authz._core.action_names import clean_action
from goiter_authz._core.wording import did_you_mean
from goiter_authz._languages.files.problems import Problems, as_list

FORMAT_VERSION = 1

_SECTION_KEYS = ("rules", "roles", "groups", "version", "$schema")
_ACTION_KEYS = ("permissions", "actions")  # they mean the same
ROLE_KEYS = (*_ACTION_KEYS, "includes", "name", "scope", "description")

_RoleName = TypeVar("_RoleName", bound=Hashable)


def sections(problems: Problems, source: str, data: object) -> Mapping[str, object]:
    """The top-level sections of a file. A file that is just a list holds only rules."""
    if isinstance(data, list | tuple):
        return {"rules": data}
    top_level = problems.table(source, data, _SECTION_KEYS)
    if top_level is None:
        return {}
    version = top_level.get("version", FORMAT_VERSION)
    if str(version) != str(FORMAT_VERSION):
        problems.add(
            source, f"It has version {version!r:.20}, and this release reads {FORMAT_VERSION}."
        )
        return {}
    return top_level


def actions_of(problems: Problems, where: str, role: Mapping[str, object]) -> list[str]:
    """The valid actions that a role lists itself, in order and once each."""
    actions = []
    for key in _ACTION_KEYS:
        if role.get(key) is None:
            continue
        for value in as_list(role[key]):
            if type(value) is int:  # an action made of digits is parsed as a number
                value = str(value)
            action = problems.attempt(f"{where}, {key}", clean_action, value)
            if action is not None:
                actions.append(action)
    return list(dict.fromkeys(actions))


class Definition(NamedTuple, Generic[_RoleName]):
    """A role as a file defines it: its own actions, and the names of the roles it includes."""

    where: str
    actions: Iterable[str]
    includes: Sequence[_RoleName]


def flatten(
    roles: Mapping[_RoleName, Definition[_RoleName]],
    problems: Problems,
    label: Callable[[_RoleName], str],
) -> dict[_RoleName, frozenset[str]]:
    """Each role's actions, with those of every role that it includes, directly or not.

    Unknown roles and cycles are recorded as problems. ``label`` spells a name for those messages.
    """
    includes_by_role: dict[_RoleName, list[_RoleName]] = {}
    for name, role in roles.items():
        includes_by_role[name] = []
        for included in role.includes:
            if included in roles:
                includes_by_role[name].append(included)
                continue
            hint = did_you_mean(label(included), map(label, roles))
            problems.add(role.where, f"It includes {label(included)!r}, which is no role.{hint}")

    try:
        included_first = list(TopologicalSorter(includes_by_role).static_order())
    except CycleError as error:
        cycle = list(reversed(error.args[1]))  # graphlib lists it against the includes
        path = " -> ".join(repr(label(name)) for name in cycle)
        problems.add(roles[cycle[0]].where, f"The roles include each other in a cycle: {path}.")
        return {}

    actions_by_role: dict[_RoleName, frozenset[str]] = {}
    for name in included_first:
        actions = set(roles[name].actions)
        for included in includes_by_role[name]:
            actions |= actions_by_role[included]
        actions_by_role[name] = frozenset(actions)
    return actions_by_role
