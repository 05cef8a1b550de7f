"""Turns the stored policy into the data of a rule file that loads back to the same decisions."""

import json
from collections import defaultdict
from datetime import datetime

from goiter_authz._core.batches import batches
from goiter_authz._core.exceptions import PolicyError
from goiter_authz._core.keys import RowRef
from goiter_authz._core.model_config import all_model_configs, get_model_config
from goiter_authz._core.rule import ON_OBJECT
from goiter_authz._languages.files.name_syntax import format_ref, names_several
from goiter_authz._languages.files.role_parser import FORMAT_VERSION
from goiter_authz._languages.written_values import brief
from goiter_authz._maintenance.dump_rows import NamedRows, Warn, live_rows
from goiter_authz._maintenance.dump_verbatim import VerbatimRows, fits_in_a_file, is_valid_metadata
from goiter_authz.models import Group, GroupMember, Role, RoleAccess
from goiter_authz.models._base import NamedRow
from goiter_authz.models._group import GroupLink
from goiter_authz.models._references import model_for_content_type, unfiltered
from goiter_authz.models._role import RoleLink

FileData = dict[str, object]


def dump(
    within: RowRef | None = None, *, groups: bool = True, warn: Warn = lambda message: None
) -> FileData:
    """The whole policy, or the part that is scoped ``within`` one scope.

    Groups and roles outside that scope are still named where they are used, but are not defined.
    ``warn`` is told of whatever is not written as it is stored.
    """
    stored_rules = list(unfiltered(RoleAccess).select_related("user", "auth_group").order_by("pk"))
    rules = [rule for rule in live_rows(stored_rules, within) if _resource_names(rule)]
    if within is None and len(rules) < len(stored_rules):
        warn(
            "Rules left out, since their object, scope or model is gone or not registered: "
            f"{len(stored_rules) - len(rules):,}."
        )

    used_roles = {rule.role_id for rule in rules}
    used_groups = {rule.group_id for rule in rules} | {rule.target_group_id for rule in rules}
    role_rows = NamedRows(Role, RoleLink, within, used_roles, warn)
    group_rows = NamedRows(Group, GroupLink, within, used_groups, warn)
    verbatim = VerbatimRows()

    data: FileData = {"version": FORMAT_VERSION, "roles": _dump_roles(role_rows, verbatim)}
    if groups:
        data["groups"] = _dump_groups(group_rows, verbatim)
    items = []
    for rule in rules:
        for resource in _resource_names(rule):
            item = _dump_rule(rule, resource, group_rows, role_rows)
            if verbatim.has_rule(rule, item):
                item["verbatim"] = True
            items.append(item)
    data["rules"] = items
    return data


def _dump_roles(roles: NamedRows[Role], verbatim: VerbatimRows) -> list[FileData]:
    includes = _linked_names(roles)
    items = []
    for role in roles.defined:
        actions = _names_in(role.actions)
        item = _without_empty_values(
            name=role.name,
            scope=format_ref(role._scope_ref),
            actions=actions,
            includes=includes.get(role.pk),
            verbatim=verbatim.has_role(role, actions),
        )
        items.append(item)
    return items


def _dump_groups(groups: NamedRows[Group], verbatim: VerbatimRows) -> list[FileData]:
    parents = _linked_names(groups)
    members = _members_by_group(groups.defined)
    items = []
    for group in groups.defined:
        item: FileData = {"name": group.name, "scope": format_ref(group._scope_ref)}
        if not is_valid_metadata(group.metadata):
            item["metadata_json"] = json.dumps(group.metadata)
        elif group.metadata != {}:
            item["metadata"] = group.metadata
        item |= _without_empty_values(
            parents=parents.get(group.pk),
            members=members.get(group.pk),
            verbatim=verbatim.has_group(group),
        )
        items.append(item)
    return items


def _linked_names(rows: NamedRows[Group] | NamedRows[Role]) -> dict[int, list[FileData]]:
    """The names of each group's parents, or of each role's included roles, by its key."""
    names = defaultdict(list)
    for from_key, to_key in rows.links:
        if to_key in rows.by_key:
            names[from_key].append(_scoped_name(rows.by_key[to_key]))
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
        for membership in live_rows(memberships):
            members[membership.group_id].append(_dump_membership(membership))
    return members


def _dump_membership(membership: GroupMember) -> object:
    member = _user_or_auth_group_name(membership) or format_ref(membership._object_ref)
    if membership.expires_at is None:
        return member
    return {"member": member, "expires_at": _format_time(membership.expires_at)}


def _resource_names(rule: RoleAccess) -> list[str]:
    """The rule's model. If that is not registered any more, its multi-table children that are."""
    if not rule.target_type_id:
        return ["*"]
    model = model_for_content_type(rule.target_type_id)
    if model is None:
        return []
    if get_model_config(model) is not None:
        return [model._meta.label]
    children = {config.base_model for config in all_model_configs() if model in config.lineage}
    return sorted(child._meta.label for child in children)


def _dump_rule(
    rule: RoleAccess, resource: str, groups: NamedRows[Group], roles: NamedRows[Role]
) -> FileData:
    accessor: object
    if rule.audience:
        accessor = rule.audience
    elif rule.group_id:
        accessor = _scoped_name(groups.by_key[rule.group_id])
    else:
        accessor = _user_or_auth_group_name(rule)

    item: FileData = {"effect": rule.effect, "accessor": accessor}
    if rule.role_id:
        item["role"] = _scoped_name(roles.by_key[rule.role_id])
    else:
        item["action"] = rule.action
    item["resource"] = resource
    if rule.target_kind == ON_OBJECT:
        item["object"] = format_ref(rule._target_ref)
    if rule.target_group_id:
        item["object_group"] = _scoped_name(groups.by_key[rule.target_group_id])
    item["scope"] = format_ref(rule._scope_ref)

    if rule.fields != []:
        item["fields"] = _names_in(rule.fields)
    if rule.conditions is None or not fits_in_a_file(rule.conditions):
        item["conditions"] = ["unreadable"]  # no more valid than what is stored, so it acts alike
    elif rule.conditions != []:
        item["conditions"] = rule.conditions
    return item | _without_empty_values(
        priority=rule.priority,
        starts_at=_format_time(rule.starts_at),
        expires_at=_format_time(rule.expires_at),
        description=rule.description,
    )


def _names_in(stored: object) -> list[str]:
    """A role's actions or a rule's fields. What is not a name becomes one that matches nothing."""
    if not isinstance(stored, list):
        raise PolicyError(
            f"A role's actions and a rule's fields must be a list, but a row has {brief(stored)}."
        )
    return [name if isinstance(name, str) else f"<{brief(name)}>" for name in stored]


def _scoped_name(row: NamedRow) -> FileData:
    """For example, ``{"group": "finance", "scope": "billing.Account:1"}``."""
    kind = str(row._meta.model_name)
    return {kind: row.name, "scope": format_ref(row._scope_ref)}


def _user_or_auth_group_name(row: RoleAccess | GroupMember) -> str | FileData | None:
    if row.user_id is not None:
        kind, name = "user", str(row.user.get_username())
    elif row.auth_group_id:
        kind, name = "auth_group", row.auth_group.name
    else:
        return None
    if not name or names_several(name):
        return {kind: name}
    return f"{kind}:{name}"


def _format_time(moment: datetime | None) -> str | None:
    return moment.isoformat() if moment else None


def _without_empty_values(**values: object) -> FileData:
    return {key: value for key, value in values.items() if value}
