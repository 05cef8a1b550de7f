"""The roles that a store's own files define."""

from collections.abc import Container, Iterable

from goiter_authz._core.constants import OMITTED
from goiter_authz._languages.files.document import RoleSpec
from goiter_authz._languages.files.name_syntax import Name
from goiter_authz._languages.files.problems import Problems
from goiter_authz._languages.files.role_parser import RoleDefinition, flatten_roles


def actions_by_role(roles: Iterable[RoleSpec], problems: Problems) -> dict[Name, frozenset[str]]:
    """Each role's actions, with those of the roles it includes. Mistakes go to ``problems``."""
    roles_by_name: dict[Name, RoleSpec] = {}
    for role in roles:
        if role.name in roles_by_name:
            problems.add(role.where, f"It is also defined at {roles_by_name[role.name].where}.")
        else:
            roles_by_name[role.name] = role

    definitions = {}
    for name, role in roles_by_name.items():
        includes = [_with_scope(included, name, roles_by_name) for included in role.links]
        definitions[name] = RoleDefinition(role.where, role.content, includes)
    return flatten_roles(definitions, problems, lambda name: name.name)


def _with_scope(included: Name, including: Name, defined: Container[Name]) -> Name:
    """An included role with no scope given is the one beside the including role, or at ROOT."""
    if included.scope is not OMITTED:
        return included
    in_same_scope = included._replace(scope=including.scope)
    if in_same_scope in defined:
        return in_same_scope
    return included._replace(scope=None)
