"""The actions that rule files use, and the roles that those could be mistaken for."""

from collections.abc import Iterator, Sequence

from goiter_authz._core.keys import RowRef
from goiter_authz._core.rule import ON_EVERYTHING, ON_GROUP, ON_MODEL, ON_OBJECT
from goiter_authz._languages.dead_rules.diagnosis import ActionUse, RoleFinder
from goiter_authz._languages.files.document import Document, RoleSpec, RuleSpec
from goiter_authz._languages.files.name_syntax import GivenScope


def uses_in_files(documents: Sequence[Document]) -> Iterator[ActionUse]:
    for document in documents:
        yield from uses_in_roles(document.roles)
        for spec in document.rules:
            yield use_in_rule(spec, spec.scope)


def uses_in_roles(roles: Sequence[RoleSpec]) -> Iterator[ActionUse]:
    for role in roles:
        for action in role.content:
            yield ActionUse(action, scope=_as_ref(role.name.scope), where=role.where)


def use_in_rule(spec: RuleSpec, scope: GivenScope) -> ActionUse:
    return ActionUse(spec.action, spec.config, _target_kind(spec), _as_ref(scope), spec.where)


def file_role_finder(documents: Sequence[Document]) -> RoleFinder:
    """Finds the files' own roles, at ROOT or in the very scope of the use."""
    roles = [role for document in documents for role in document.roles]

    def find_role(use: ActionUse) -> str | None:
        for role in roles:
            is_namesake = role.name.name.lower() == use.action.lower()
            is_in_scope = _as_ref(role.name.scope) in (None, use.scope)
            if is_namesake and is_in_scope and use.action not in role.content:
                return role.name.name
        return None

    return find_role


def _target_kind(spec: RuleSpec) -> str:
    if spec.obj:
        return ON_OBJECT
    if spec.group:
        return ON_GROUP
    return ON_MODEL if spec.config else ON_EVERYTHING


def _as_ref(scope: GivenScope) -> RowRef | None:
    return scope if isinstance(scope, RowRef) else None
