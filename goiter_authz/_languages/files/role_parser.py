"""Parses what rule files and the operators' role files share: the sections, and the roles.

It works without Django's settings.
"""

import re
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from graphlib import CycleError, TopologicalSorter
from typing import Generic, NamedTuple, TypeVar

from goiter_authz._core.wording import did_you_mean
from goiter_authz._languages.files.item_reader import ItemReader
from goiter_authz._languages.files.parsed_data import ParsedMapping
from goiter_authz._languages.files.problems import (
    Problems,
    describe_key_position,
    describe_position,
)
from goiter_authz._languages.files.word_syntax import (
    list_hint,
    parse_action_word,
    parse_verbatim_word,
    split_words,
)
from goiter_authz._languages.limits import check_role_size

FORMAT_VERSION = 1
_FORMAT_VERSION_SPELLINGS = re.compile(rf"{FORMAT_VERSION}(\.0+)*")

_SECTION_KEYS = ("rules", "roles", "groups", "version", "$schema")
_ACTION_KEYS = ("permissions", "actions")  # they mean the same
ROLE_KEYS = (*_ACTION_KEYS, "includes", "name", "scope", "description", "verbatim")

_RoleName = TypeVar("_RoleName", bound=Hashable)


def parse_sections(problems: Problems, source: str, data: object) -> Mapping[str, object]:
    """The top-level sections of a file. A file that is just a list holds only rules."""
    if isinstance(data, list | tuple):
        return {"rules": data}
    top_level = problems.table(source, data, _SECTION_KEYS)
    if top_level is None:
        return {}
    version = top_level.get("version", FORMAT_VERSION)
    if not _FORMAT_VERSION_SPELLINGS.fullmatch(str(version).strip()):
        problems.add(
            describe_key_position(source, "version", top_level, "version"),
            f"It has version {version!r:.20}, and this release reads {FORMAT_VERSION}.",
        )
        return {}
    return top_level


def parse_role_actions(role: ItemReader) -> list[str]:
    """The valid actions that a role lists itself, in order and once each."""
    actions = []
    for key in _ACTION_KEYS:
        if role.verbatim:
            actions += role.parse_many(key, parse_verbatim_word)
        else:
            actions += role.parse_many(key, parse_action_word, split_words)
    if role.verbatim:
        return actions
    actions = list(dict.fromkeys(actions))
    role.problems.attempt(role.where, check_role_size, actions)
    return actions


class RoleDefinition(NamedTuple, Generic[_RoleName]):
    """A role as a file defines it: its own actions, and the names of the roles it includes."""

    where: str
    actions: Iterable[str]
    includes: Sequence[_RoleName]


def flatten_roles(
    roles: Mapping[_RoleName, RoleDefinition[_RoleName]],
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
            hint = list_hint(label(included)) or did_you_mean(label(included), map(label, roles))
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


def named_items(
    problems: Problems, source: str, kind: str, section: object
) -> Iterator[tuple[str, object]]:
    """Yield ``(where, item)`` for each role or group in a section. ``kind`` says which.

    A section is a list of mappings that each have a ``name``, or a mapping by name. Either way, the
    items come out in the first form. The caller must still check that each is a mapping.
    """
    if section is None:
        return
    if isinstance(section, list | tuple):
        for number, item in enumerate(section, start=1):
            yield describe_position(source, f"{kind} {number}", item), item
    elif isinstance(section, Mapping):
        problems.check_repeated_keys(f"{source}: {kind}s", section)
        for name, body in section.items():
            where = describe_key_position(source, f"{kind} {name!r:.60}", section, name)
            yield where, _item_with_name(problems, where, kind, name, body)
    else:
        problems.add(f"{source}: {kind}s", f"Expected a mapping by name, not {section!r:.60}.")


def _item_with_name(
    problems: Problems, where: str, kind: str, name: object, body: object
) -> object:
    if body is None:
        return {"name": name}
    if isinstance(body, list):  # short for a role's actions, or a group's members
        key = "actions" if kind == "role" else "members"
        return {"name": name, key: body}
    if not isinstance(body, Mapping):
        return body
    problems.check_repeated_keys(where, body)
    if "name" in body:
        problems.add(where, "Its key is its name already.")
    item = ParsedMapping({"name": name, **body})
    if isinstance(body, ParsedMapping):
        item.key_lines = body.key_lines
    return item
