"""The stored policy, as the data of a rule file."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

from django.core.exceptions import ObjectDoesNotExist

from goiter_authz._core.batches import batches
from goiter_authz._core.keys import RowRef
from goiter_authz._core.rule import ON_OBJECT
from goiter_authz._engine.snapshot.reader import Snapshot
from goiter_authz._languages.files.name_syntax import format_ref
from goiter_authz._languages.files.role_parser import VERSION
from goiter_authz.models import Group, GroupMember, Role, RoleAccess
from goiter_authz.models._base import Link, NamedRow
from goiter_authz.models._group import GroupLink
from goiter_authz.models._references import model_for_content_type, unfiltered
from goiter_authz.models._role import RoleLink

_GONE = object()


def _ref(row: Any, name: str) -> Any:
    try:
        return getattr(row, name)
    except ObjectDoesNotExist:
        return _GONE


def _living(
    found: Iterable[Any], names: tuple[str, ...], within: RowRef | None = None
) -> list[Any]:
    """The rows whose objects and scopes exist, and whose first reference lies ``within``."""
    named = [(row, [_ref(row, name) for name in names]) for row in found]
    relations = Snapshot(fresh=True).relations_at(
        r for _, refs in named for r in refs if r is not _GONE
    )
    return [
        row
        for row, refs in named
        if all(ref is None or ref in relations for ref in refs)
        and (within is None or (refs[0] and within in relations[refs[0]].scopes))
    ]


def dump(within: RowRef | None = None, *, groups: bool = True) -> dict[str, Any]:
    """Everything, or what is scoped within one scope. What lies outside is named, not defined."""
    everything: dict[Any, dict[int, Any]] = {
        model: {
            each.pk: each for each in _living(unfiltered(model).order_by("pk"), ("_scope_ref",))
        }
        for model in (Role, Group)
    }
    data: dict[str, Any] = {"version": VERSION, "roles": _roles(everything[Role], within)}
    if groups:
        data["groups"] = _groups(everything[Group], within)
    stored = unfiltered(RoleAccess).select_related("user", "auth_group").order_by("pk")
    rules = [
        _rule(rule, everything[Group], everything[Role])
        for rule in _living(stored, ("_scope_ref", "_target_ref"), within)
        if all(each in everything[Group] for each in (rule.group_id, rule.target_group_id) if each)
        and (not rule.role_id or rule.role_id in everything[Role])
        and (not rule.target_type_id or model_for_content_type(rule.target_type_id))
    ]
    return data | {"rules": rules}


def _name(thing: NamedRow) -> dict[str, str]:
    return {str(thing._meta.model_name): thing.name, "scope": format_ref(thing._scope_ref)}


def _filled(**values: Any) -> dict[str, Any]:
    return {key: value for key, value in values.items() if value}


def _links(link: type[Link], things: dict[int, Any]) -> dict[int, list[Any]]:
    found = defaultdict(list)
    for start, end in unfiltered(link).order_by("pk").values_list(*link.ends):
        if end in things:
            found[start].append(_name(things[end]))
    return found


def _roles(roles: dict[int, Any], within: RowRef | None) -> list[dict[str, Any]]:
    links = _links(RoleLink, roles)
    return [
        _filled(
            name=r.name, scope=format_ref(r._scope_ref), actions=r.actions, includes=links[r.pk]
        )
        for r in _living(roles.values(), ("_scope_ref",), within)
    ]


def _groups(groups: dict[int, Any], within: RowRef | None) -> list[dict[str, Any]]:
    chosen = _living(groups.values(), ("_scope_ref",), within)
    links, members = _links(GroupLink, groups), defaultdict(list)
    for batch in batches([group.pk for group in chosen]):
        held = unfiltered(GroupMember).filter(group__in=batch).select_related("user", "auth_group")
        for each in _living(held.order_by("pk"), ("_object_ref",)):
            name: Any = _person(each) or format_ref(each._object_ref)
            if each.expires_at:
                name = {"member": name, "expires_at": each.expires_at.isoformat()}
            members[each.group_id].append(name)
    return [
        _filled(
            name=group.name,
            scope=format_ref(group._scope_ref),
            metadata=group.metadata,
            parents=links[group.pk],
            members=members[group.pk],
        )
        for group in chosen
    ]


def _person(row: Any) -> str | None:
    if row.user_id is not None:
        return f"user:{row.user.get_username()}"
    return f"auth_group:{row.auth_group.name}" if row.auth_group_id else None


def _rule(rule: Any, groups: dict[int, Any], roles: dict[int, Any]) -> dict[str, Any]:
    model = model_for_content_type(rule.target_type_id) if rule.target_type_id else None
    return _filled(
        effect=rule.effect,
        accessor=rule.audience or _person(rule) or _name(groups[rule.group_id]),
        action=rule.action,
        role=rule.role_id and _name(roles[rule.role_id]),
        resource=model._meta.label if model else "*",
        object=rule.target_kind == ON_OBJECT and format_ref(rule._target_ref),
        object_group=rule.target_group_id and _name(groups[rule.target_group_id]),
        scope=format_ref(rule._scope_ref),
        fields=rule.fields,
        conditions=rule.conditions,
        priority=rule.priority,
        starts_at=rule.starts_at and rule.starts_at.isoformat(),
        expires_at=rule.expires_at and rule.expires_at.isoformat(),
        description=rule.description,
    )
