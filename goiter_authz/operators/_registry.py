"""The roles that services share, each with its permissions."""

import logging
from collections.abc import Iterable, Mapping
from importlib import resources
from typing import Any, Self

from goiter_authz._core.exceptions import PolicyError
from goiter_authz._languages.files import file_reader as reading
from goiter_authz._languages.files.problems import Problems, as_list, named_items
from goiter_authz._languages.files.role_parser import (
    ROLE_KEYS,
    Definition,
    actions_of,
    flatten,
    sections,
)

logger = logging.getLogger("goiter_authz")


class RoleRegistry:
    def __init__(self, roles: Mapping[str, Iterable[str]]) -> None:
        """``roles`` has each role with all its permissions. Files are read by ``load``."""
        self._roles = {
            name: frozenset(as_list(each) if isinstance(each, str) else each)
            for name, each in roles.items()
        }

    @classmethod
    def load(cls, location: reading.Location, *others: reading.Location) -> Self:
        """From files and folders. Raises PolicyError with all that is wrong in them."""
        problems, found = Problems(), dict[str, Definition]()
        for path in reading.files_in([location, *others]):
            try:
                section = sections(problems, str(path), reading.read(path)).get("roles")
            except PolicyError as error:
                problems.found.append(str(error))
                continue
            for where, item in named_items(problems, str(path), "role", section):
                if problems.table(where, item, ROLE_KEYS) is not None:
                    _define(found, problems, where, item)
        if not found and not problems.found:
            problems.add(str(location), "It defines no role. They go under the key 'roles'.")
        roles = flatten(found, problems, str)
        problems.raise_any()
        return cls(roles)

    @classmethod
    def from_package(cls, package: str, resource: str = "roles.yaml") -> Self:
        """From a file or folder in an installed package."""
        return cls.load(resources.files(package).joinpath(resource))

    def __contains__(self, role: object) -> bool:
        return role in self._roles

    def permissions(self, roles: Iterable[str]) -> frozenset[str]:
        """A role that is not here grants nothing, since a caller may have a newer registry."""
        roles = set([roles] if isinstance(roles, str) else roles)
        if unknown := roles - self._roles.keys():
            logger.warning("These roles are not in the registry: %.500r.", sorted(unknown))
        return frozenset().union(*(self._roles[role] for role in roles - unknown))


def _is_root(item: Mapping[str, Any]) -> bool:
    return str(item.get("scope", "root")).strip().lower() == "root"


def _name(value: Any) -> str:
    if isinstance(value, Mapping) and _is_root(value):  # as `authz dump` writes it
        value = value.get("role")
    if not (type(value) is int or (isinstance(value, str) and value)):
        raise PolicyError(f"{value!r:.60} is not the name of a role.")
    return str(value)


def _define(found: dict[str, Definition], problems: Problems, where: str, item: Any) -> None:
    if not _is_root(item):
        problems.add(where, "An operator's role holds everywhere, so it can have no scope.")
    given = [] if item.get("includes") is None else as_list(item["includes"])
    includes = [*filter(None, (problems.attempt(f"{where}, includes", _name, e) for e in given))]
    role = Definition(where, actions_of(problems, where, item), includes)
    name = problems.attempt(where, _name, item.get("name"))
    if name and found.setdefault(name, role) is not role:
        problems.add(where, f"It is also defined at {found[name].where}.")
