"""The roles that services share, each with its permissions."""

import logging
from collections.abc import Iterable, Mapping
from importlib import resources
from importlib.resources.abc import Traversable
from typing import Self

from goiter_authz._core.exceptions import PolicyError
from goiter_authz._languages.files import file_reader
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
    """Maps the role names in an operator token to permissions.

    Use ``load()`` or ``from_package()`` to read one from files. The constructor takes each role
    with all of its permissions, those of included roles among them.
    """

    def __init__(self, roles: Mapping[str, Iterable[str]]) -> None:
        self._permissions_by_role = {
            role: frozenset(as_names(permissions)) for role, permissions in roles.items()
        }

    @classmethod
    def load(cls, location: file_reader.Location, *others: file_reader.Location) -> Self:
        """Read files and folders. Raises one PolicyError that lists all that is wrong in them."""
        problems = Problems()
        definitions: dict[str, Definition] = {}
        for path in file_reader.files_in([location, *others]):
            _read_file(path, definitions, problems)
        if not definitions and not problems.found:
            problems.add(str(location), "It defines no role. They go under the key 'roles'.")
        permissions_by_role = flatten(definitions, problems, str)
        problems.raise_any()
        return cls(permissions_by_role)

    @classmethod
    def from_package(cls, package: str, resource: str = "roles.yaml") -> Self:
        """Read a file or a folder of an installed package."""
        return cls.load(resources.files(package).joinpath(resource))

    def __contains__(self, role: object) -> bool:
        return role in self._permissions_by_role

    def permissions(self, roles: Iterable[str]) -> frozenset[str]:
        """Return all that these roles hold.

        An unknown role grants nothing and is logged. It is no error, since the calling service
        may have a newer registry.
        """
        permissions: set[str] = set()
        unknown_roles = set()
        for role in as_names(roles):
            if role in self._permissions_by_role:
                permissions |= self._permissions_by_role[role]
            else:
                unknown_roles.add(role)
        if unknown_roles:
            logger.warning("These roles are not in the registry: %.500r.", sorted(unknown_roles))
        return frozenset(permissions)


def as_names(names: Iterable[str]) -> list[str]:
    """List role or permission names. A lone string is one name, not a series of letters."""
    return [names] if isinstance(names, str) else list(names)


def _read_file(path: Traversable, definitions: dict[str, Definition], problems: Problems) -> None:
    """Add the roles of one file to ``definitions``, and its faults to ``problems``."""
    source = str(path)
    try:
        roles_section = sections(problems, source, file_reader.read(path)).get("roles")
    except PolicyError as error:
        problems.found.append(str(error))
        return

    for where, item in named_items(problems, source, "role", roles_section):
        role = problems.table(where, item, ROLE_KEYS)
        if role is None:
            continue
        definition = _parse_definition(role, where, problems)
        name = problems.attempt(where, _parse_role_name, role.get("name"))
        if name is None:
            continue
        if name in definitions:
            problems.add(where, f"It is also defined at {definitions[name].where}.")
        else:
            definitions[name] = definition


def _parse_definition(role: Mapping[str, object], where: str, problems: Problems) -> Definition:
    if not _is_at_root(role):
        problems.add(where, "An operator's role holds everywhere, so it can have no scope.")
    included_names = []
    if role.get("includes") is not None:
        for value in as_list(role["includes"]):
            name = problems.attempt(f"{where}, includes", _parse_role_name, value)
            if name is not None:
                included_names.append(name)
    return Definition(where, actions_of(problems, where, role), included_names)


def _parse_role_name(value: object) -> str:
    if isinstance(value, Mapping) and _is_at_root(value):
        value = value.get("role")  # `authz dump` writes a mapping with "role" and "scope"
    is_number = type(value) is int
    is_text = isinstance(value, str) and value != ""
    if not is_number and not is_text:
        raise PolicyError(f"{value!r:.60} is not the name of a role.")
    return str(value)


def _is_at_root(role: Mapping[str, object]) -> bool:
    return str(role.get("scope", "root")).strip().lower() == "root"
