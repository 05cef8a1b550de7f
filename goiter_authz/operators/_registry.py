"""The roles that services share, each with its permissions."""

import logging
from collections.abc import Iterable, Mapping
from importlib import resources
from importlib.resources.abc import Traversable
from typing import Self

from goiter_authz._core.exceptions import PolicyError
from goiter_authz._languages.files.file_reader import Location, files_in, read_file
from goiter_authz._languages.files.item_reader import ItemReader
from goiter_authz._languages.files.problems import Problems
from goiter_authz._languages.files.role_parser import (
    ROLE_KEYS,
    RoleDefinition,
    flatten_roles,
    named_items,
    parse_role_actions,
    parse_sections,
)
from goiter_authz._languages.written_values import as_written, refuse_typing_slip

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
    def load(cls, location: Location, *others: Location) -> Self:
        """Read files and folders. Raises one PolicyError that lists all that is wrong in them."""
        problems = Problems()
        definitions: dict[str, RoleDefinition[str]] = {}
        for path in files_in([location, *others]):
            _read_file(path, definitions, problems)
        if not definitions and not problems.messages:
            problems.add(str(location), "It defines no role. They go under the key 'roles'.")
        permissions_by_role = flatten_roles(definitions, problems, str)
        problems.raise_if_any()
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


def _read_file(
    path: Traversable, definitions: dict[str, RoleDefinition[str]], problems: Problems
) -> None:
    """Add the roles of one file to ``definitions``, and its faults to ``problems``."""
    source = str(path)
    try:
        roles_section = parse_sections(problems, source, read_file(path)).get("roles")
    except PolicyError as error:
        problems.messages.append(str(error))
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


def _parse_definition(
    role: Mapping[str, object], where: str, problems: Problems
) -> RoleDefinition[str]:
    if not _is_at_root(role):
        problems.add(where, "An operator's role holds everywhere, so it can have no scope.")
    reader = ItemReader(problems, where, role)
    included_names = reader.parse_many("includes", _parse_role_name)
    return RoleDefinition(where, parse_role_actions(reader), included_names)


def _parse_role_name(value: object) -> str:
    if isinstance(value, Mapping) and _is_at_root(value):
        value = value.get("role")  # `authz dump` writes a mapping with "role" and "scope"
    refuse_typing_slip(value)
    name = as_written(value)
    if not isinstance(name, str) or not name:
        raise PolicyError(f"{value!r:.60} is not the name of a role.")
    return name


def _is_at_root(role: Mapping[str, object]) -> bool:
    return str(role.get("scope", "root")).strip().lower() == "root"
