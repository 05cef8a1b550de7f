"""The chains of groups and scopes that lead from a question to the rule that decided it.

A check only needs to know that such a chain exists. An explanation reads the links again, and
shows the shortest.
"""

from collections import defaultdict, deque
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import NamedTuple, TypeVar

from django.contrib.auth.models import Group as AuthGroup
from django.db.models import Model, Q

from goiter_authz._core.keys import Key, RowRef, to_key
from goiter_authz._core.model_config import ModelConfig
from goiter_authz._core.rule import ON_GROUP, Principal, Rule
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._engine.checks.requirements import Requirement, TargetKind
from goiter_authz._engine.explain_seats import own_groups_by_seat
from goiter_authz._engine.snapshot.object_relations import ref_of_node
from goiter_authz._sql.select_relations import Node
from goiter_authz.models import Group, GroupMember
from goiter_authz.models._group import GroupLink
from goiter_authz.models._references import reference_columns, unfiltered

_NodeT = TypeVar("_NodeT", bound=Hashable)


class RulePaths(NamedTuple):
    """Each path ends at what the rule names, and is empty if the rule names no such thing."""

    accessor: tuple[Model, ...]  # the groups above the user
    target: tuple[Model, ...]  # the groups above the object
    scope: tuple[Model, ...]  # the scopes around the object


def paths_to_rule(context: AccessorContext, rule: Rule, requirement: Requirement) -> RulePaths:
    return RulePaths(
        accessor=_accessor_path(context, rule.accessor),
        target=_target_path(context, rule, requirement),
        scope=_scope_path(rule.scope, requirement),
    )


def _accessor_path(context: AccessorContext, principal: Principal) -> tuple[Model, ...]:
    if principal.kind == "auth_group":
        return tuple(unfiltered(AuthGroup).filter(pk=principal.key))
    if principal.kind != "group":
        return ()
    as_user = Q(user=context.identity.user_key)
    by_auth_group = Q(auth_group__in=context.groups.keys_of("auth_group"))
    group_ids = context.groups.keys_of("group")
    by_seat = own_groups_by_seat(context, group_ids)
    return _group_path(context, as_user | by_auth_group, group_ids, principal.key, by_seat)


def _target_path(
    context: AccessorContext, rule: Rule, requirement: Requirement
) -> tuple[Model, ...]:
    if rule.target_kind != ON_GROUP or requirement.kind is not TargetKind.ROW:
        return ()
    row = requirement.row
    return _group_path(context, Q(**reference_columns("object", row.ref)), row.groups, rule.key)


def _group_path(
    context: AccessorContext,
    member_filter: Q,
    group_ids: Iterable[Key],
    end_id: Key | None,
    by_seat: Iterable[int] = (),
) -> tuple[Model, ...]:
    """From a member up to the group ``end_id``. ``group_ids`` are all the groups above it."""
    is_current = Q(expires_at=None) | Q(expires_at__gt=context.now)
    # Newest first, so that the oldest membership of each group is the one left in the dict.
    memberships = unfiltered(GroupMember).filter(member_filter, is_current).order_by("-pk")
    auth_group_by_group = dict(memberships.values_list("group", "auth_group"))
    auth_group_by_group.update(dict.fromkeys(by_seat))

    parents = defaultdict(list)
    links = unfiltered(GroupLink).filter(from_group__in=group_ids).order_by("pk")
    for child_id, parent_id in links.values_list("from_group", "to_group"):
        parents[child_id].append(parent_id)

    direct_ids = sorted(auth_group_by_group)
    path_ids = _shortest_path(direct_ids, parents, lambda group_id: group_id == end_id)
    if not path_ids:
        return ()
    groups = unfiltered(Group).in_bulk(path_ids)

    path: list[Model] = []
    auth_group_id = auth_group_by_group[path_ids[0]]
    if auth_group_id:  # the user is in the first group through one of Django's groups
        path += unfiltered(AuthGroup).filter(pk=auth_group_id)
    path += [groups[group_id] for group_id in path_ids if group_id in groups]
    return tuple(path)


def _scope_path(rule_scope: RowRef | None, requirement: Requirement) -> tuple[Model, ...]:
    for relations in requirement.relations:
        if rule_scope in relations.scopes:
            start = (relations.config, relations.key)
            nodes = _shortest_path(
                [start], relations.graph.parents, lambda node: ref_of_node(node) == rule_scope
            )
            return _fetch_nodes(nodes)
    return ()


def _fetch_nodes(nodes: Sequence[Node]) -> tuple[Model, ...]:
    """The rows in the same order, with one query for each model."""
    keys_by_config: dict[ModelConfig, list[Key]] = defaultdict(list)
    for config, key in nodes:
        keys_by_config[config].append(key)
    rows: dict[Node, Model] = {}
    for config, keys in keys_by_config.items():
        for pk, row in unfiltered(config.model).in_bulk(keys).items():
            rows[config, to_key(config.model, pk)] = row
    return tuple(rows[node] for node in nodes if node in rows)


def _shortest_path(
    starts: Iterable[_NodeT],
    parents: Mapping[_NodeT, Iterable[_NodeT]],
    is_end: Callable[[_NodeT], bool],
) -> list[_NodeT]:
    """A breadth-first search upwards, from any of the starts. Empty if it finds no end."""
    came_from: dict[_NodeT, _NodeT | None] = dict.fromkeys(starts)
    queue = deque(came_from)
    while queue:
        node = queue.popleft()
        if is_end(node):
            return _trace_back(node, came_from)
        for parent in parents.get(node, ()):
            if parent not in came_from:
                came_from[parent] = node
                queue.append(parent)
    return []


def _trace_back(end: _NodeT, came_from: Mapping[_NodeT, _NodeT | None]) -> list[_NodeT]:
    path = []
    node: _NodeT | None = end
    while node is not None:
        path.append(node)
        node = came_from[node]
    path.reverse()
    return path
