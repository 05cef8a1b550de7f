"""Turns the stored policy into the data of a rule file.

Rows that name a deleted object, scope or model are left out, since they could not be loaded again.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from datetime import datetime
from typing import TypeVar

from django.core.exceptions import ObjectDoesNotExist

from goiter_authz._core.batches import batches
from goiter_authz._core.keys import RowRef
from goiter_authz._core.rule import ON_OBJECT
from goiter_authz._engine.snapshot.reader import Snapshot
from goiter_authz._languages.files.name_syntax import format_ref
from goiter_authz._languages.files.role_parser import FORMAT_VERSION
from goiter_authz.models import Group, GroupMember, Role, RoleAccess
from goiter_authz.models._base import NamedRow
from goiter_authz.models._group import GroupLink
from goiter_authz.models._link import Link
from goiter_authz.models._references import model_for_content_type, unfiltered
from goiter_authz.models._role import RoleLink

FileData = dict[str, object]

_Row = TypeVar("_Row", bound=NamedRow | RoleAccess | GroupMember)


def dump(within: RowRef | None = None, *, groups: bool = True) -> FileData:
    """The whole policy, or the part that is scoped ``within`` one scope.

    Groups and roles outside that scope are still named where they are used, but are not defined.
    """
    all_roles = {role.pk: role for role in _live_rows(unfiltered(Role).order_by("pk"))}
    all_groups = {group.pk: group for group in _live_rows(unfiltered(Group).order_by("pk"))}

    data: FileData = {"version": FORMAT_VERSION, "roles": _dump_roles(all_roles, within)}
    if groups:
        data["groups"] = _dump_groups(all_groups, within)
    data["rules"] = _dump_rules(all_groups, all_roles, within)
    return data


def _live_rows(rows: Iterable[_Row], within: RowRef | None = None) -> list[_Row]:
    """The rows whose scope and object still exist, and whose scope lies ``within`` if given."""
    readable = []
    all_refs: list[RowRef | None] = []
    for row in rows:
        try:
            scope, obj = _scope_and_object(row)
        except ObjectDoesNotExist:  # the model itself is gone
            continue
        readable.append((row, scope, obj))
        all_refs += [scope, obj]
    relations = Snapshot(fresh=True).relations_at(all_refs)

    live = []
    for row, scope, obj in readable:
        if scope is not None and scope not in relations:
            continue
        if obj is not None and obj not in relations:
            continue
        if within is None or (scope is not None and within in relations[scope].scopes):
            live.append(row)
    return live


def _scope_and_object(
    row: NamedRow | RoleAccess | GroupMember,
) -> tuple[RowRef | None, RowRef | None]:
    if isinstance(row, GroupMember):
        return None, row._object_ref
    if isinstance(row, RoleAccess):
        return row._scope_ref, row._target_ref
    return row._scope_ref, None


def _dump_roles(all_roles: Mapping[int, Role], within: RowRef | None) -> list[FileData]:
    includes = _linked_names(RoleLink, all_roles)
    return [
        _without_empty_values(
            name=role.name,
            scope=format_ref(role._scope_ref),
            actions=role.actions,
            includes=includes.get(role.pk),
        )
        for role in _live_rows(all_roles.values(), within)
    ]


def _dump_groups(all_groups: Mapping[int, Group], within: RowRef | None) -> list[FileData]:
    groups = _live_rows(all_groups.values(), within)
    parents = _linked_names(GroupLink, all_groups)
    members = _members_by_group(groups)
    return [
        _without_empty_values(
            name=group.name,
            scope=format_ref(group._scope_ref),
            metadata=group.metadata,
            parents=parents.get(group.pk),
            members=members.get(group.pk),
        )
        for group in groups
    ]


def _linked_names(
    link_model: type[Link], rows: Mapping[int, NamedRow]
) -> dict[int, list[FileData]]:
    """The names of each group's parents, or of each role's included roles, by its key."""
    names = defaultdict(list)
    for from_key, to_key in unfiltered(link_model).order_by("pk").values_list(*link_model.ends):
        if to_key in rows:
            names[from_key].append(_scoped_name(rows[to_key]))
    return names


def _members_by_group(groups: list[Group]) -> dict[int, list[object]]:
    members = defaultdict(list)
    for group_keys in batches([group.pk for group in groups]):
        memberships = (
            unfiltered(GroupMember)
            .filter(group__in=group_keys)
            .select_related("user", "auth_group")
            .order_by("pk")
        )
        for membership in _live_rows(memberships):
            members[membership.group_id].append(_dump_membership(membership))
    return members


def _dump_membership(membership: GroupMember) -> object:
    member = _user_or_auth_group_name(membership) or format_ref(membership._object_ref)
    if membership.expires_at is None:
        return member
    return {"member": member, "expires_at": _format_time(membership.expires_at)}


def _dump_rules(
    groups: Mapping[int, Group], roles: Mapping[int, Role], within: RowRef | None
) -> list[FileData]:
    stored = unfiltered(RoleAccess).select_related("user", "auth_group").order_by("pk")
    rules = []
    for rule in _live_rows(stored, within):
        if rule.group_id and rule.group_id not in groups:
            continue
        if rule.target_group_id and rule.target_group_id not in groups:
            continue
        if rule.role_id and rule.role_id not in roles:
            continue
        resource = _resource_name(rule)
        if resource is not None:
            rules.append(_dump_rule(rule, resource, groups, roles))
    return rules


def _resource_name(rule: RoleAccess) -> str | None:
    """None if the rule's model no longer exists."""
    if not rule.target_type_id:
        return "*"
    model = model_for_content_type(rule.target_type_id)
    return model._meta.label if model else None


def _dump_rule(
    rule: RoleAccess, resource: str, groups: Mapping[int, Group], roles: Mapping[int, Role]
) -> FileData:
    accessor: object
    if rule.audience:
        accessor = rule.audience
    elif rule.group_id:
        accessor = _scoped_name(groups[rule.group_id])
    else:
        accessor = _user_or_auth_group_name(rule)

    role = _scoped_name(roles[rule.role_id]) if rule.role_id else None
    obj = format_ref(rule._target_ref) if rule.target_kind == ON_OBJECT else None
    object_group = _scoped_name(groups[rule.target_group_id]) if rule.target_group_id else None
    return _without_empty_values(
        effect=rule.effect,
        accessor=accessor,
        action=rule.action,
        role=role,
        resource=resource,
        object=obj,
        object_group=object_group,
        scope=format_ref(rule._scope_ref),
        fields=rule.fields,
        conditions=rule.conditions,
        priority=rule.priority,
        starts_at=_format_time(rule.starts_at),
        expires_at=_format_time(rule.expires_at),
        description=rule.description,
    )


def _scoped_name(row: NamedRow) -> FileData:
    """For example, ``{"group": "finance", "scope": "billing.Account:1"}``."""
    kind = str(row._meta.model_name)
    return {kind: row.name, "scope": format_ref(row._scope_ref)}


def _user_or_auth_group_name(row: RoleAccess | GroupMember) -> str | None:
    if row.user_id is not None:
        return f"user:{row.user.get_username()}"
    if row.auth_group_id:
        return f"auth_group:{row.auth_group.name}"
    return None


def _format_time(moment: datetime | None) -> str | None:
    return moment.isoformat() if moment else None


def _without_empty_values(**values: object) -> FileData:
    return {key: value for key, value in values.items() if value}
