"""Finds the damage that raw SQL, fixtures and restored data can leave in the policy."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple, TypeAlias

from django.apps import apps
from django.db.models import Model, QuerySet
from django.utils import timezone

from goiter_authz._core.model_config import ModelConfig, all_model_configs
from goiter_authz._core.settings import get_setting
from goiter_authz._core.user_model import user_model
from goiter_authz._engine.snapshot.reader import Snapshot
from goiter_authz._maintenance.generic_scopes import generic_edges, rows_with_broken_generic_keys
from goiter_authz._maintenance.hierarchies import Hierarchy
from goiter_authz._maintenance.lint import stale_rule_errors
from goiter_authz._maintenance.orphans import orphaned_rows, unreadable_rows
from goiter_authz._maintenance.tenant_crossings import rows_crossing_tenants
from goiter_authz._writes.delegation.conferred_rules import (
    InheritedRules,
    actions_of_role,
    rules_holding_role,
)
from goiter_authz.models import Group, GroupMember, NestedScope, Role, RoleAccess
from goiter_authz.models._group import GroupLink
from goiter_authz.models._link import Link
from goiter_authz.models._references import unfiltered
from goiter_authz.models._role import RoleLink

_TreeModel: TypeAlias = Any  # a model class of django-mptt, which has no types


class Finding(NamedTuple):
    kind: str
    text: str
    # None where any repair would change who may do what, so that a person must decide.
    fix: Callable[[], object] | None = None


def unreadable_findings() -> list[Finding]:
    """Rows that name something which cannot be looked for.

    While there are any, check and fix nothing else: each may be a deny that is only out of sight.
    """
    findings = []
    for rows, named in unreadable_rows():
        row_kind = rows.model._meta.verbose_name
        for key in rows.values_list("pk", flat=True):
            findings.append(Finding("unreadable", f"The {row_kind} {key} names {named}."))
    return findings


def find_damage() -> Iterator[Finding]:
    """All other findings. They come lazily, so that each search sees the fixes made before it."""
    yield from _orphan_findings()
    yield from _link_findings(Group, GroupLink)
    yield from _link_findings(Role, RoleLink)
    for row in rows_crossing_tenants():
        text = f"The {row._meta.verbose_name} {row.pk} ties two tenants together."
        yield Finding("two tenants", text)
    for text in stale_rule_errors():
        yield Finding("misfit", text)
    yield from _nested_scope_findings()
    for config, key in rows_with_broken_generic_keys():
        text = f"The generic key of {config.model._meta.label} {key!r} names no row."
        yield Finding("generic key", text)


def expired_rows() -> list[QuerySet[Model]]:
    return [
        unfiltered(table).filter(expires_at__lte=timezone.now())
        for table in (RoleAccess, GroupMember)
    ]


def _orphan_findings() -> Iterator[Finding]:
    for orphans in orphaned_rows():
        for row in list(orphans):
            text = f"The {row._meta.verbose_name} {row.pk} names a row that is gone."
            if isinstance(row, Group | Role) and _carries_a_deny(row):
                yield Finding("orphan", f"{text} Deleting it would lift a deny.")
            else:
                yield Finding("orphan", text, unfiltered(orphans.model).filter(pk=row.pk).delete)


def _carries_a_deny(row: Group | Role) -> bool:
    """Does a deny that is still in force pass through this group or role?"""
    if isinstance(row, Role):
        rules = rules_holding_role(row.pk, actions_of_role(row.pk))
    else:
        inherited = InheritedRules(row.pk)
        no_users = unfiltered(user_model()).none()
        rules = inherited.for_users(no_users) + inherited.on_groups()

    deny_scopes = {rule.scope for rule in rules if rule.deny}
    if None in deny_scopes:  # ROOT
        return True
    # A deny whose scope is gone applies to nothing.
    existing_scopes = Snapshot(fresh=True).relations_at(deny_scopes)
    return bool(existing_scopes)


def _link_findings(model: type[Group | Role], link_model: type[Link]) -> Iterator[Finding]:
    """Cycles and overlong chains among groups, or among roles."""
    hierarchy = Hierarchy(unfiltered(link_model).values_list(*link_model.ends))
    yield from _cycle_findings(model, hierarchy)

    # Only the first row past the limit is reported, and not every row below it too.
    first_depth_too_great = get_setting("MAX_DEPTH") + 1
    for key, depth in hierarchy.depths().items():
        if depth == first_depth_too_great:
            text = f"The {model._meta.verbose_name} {key} starts a chain longer than MAX_DEPTH."
            yield Finding("depth", text)


def _cycle_findings(model: type[Model], hierarchy: Hierarchy) -> Iterator[Finding]:
    for cycle in hierarchy.cycles:
        keys = " -> ".join(repr(key) for key in cycle)
        yield Finding("cycle", f"These keys of {model._meta.label} form a cycle: {keys}.")


def _nested_scope_findings() -> Iterator[Finding]:
    """Cycles in the host's self-nesting scopes, and django-mptt numbers that are out of step."""
    models_with_cycles = set()
    for config in all_model_configs():
        hierarchy = Hierarchy(_nesting_edges(config))
        if hierarchy.cycles:
            models_with_cycles.add(config.model)
            yield from _cycle_findings(config.model, hierarchy)

    for model in _tree_models():
        if has_sound_tree_numbers(model):
            continue
        text = f"The tree numbers of {model._meta.label} do not follow its parents."
        if model in models_with_cycles:
            yield Finding("tree", text)  # a cycle cannot be numbered
        else:
            yield Finding("tree", text, model._tree_manager.rebuild)


def _nesting_edges(config: ModelConfig) -> Iterator[tuple[Hashable, Hashable]]:
    """The ``(child, parent)`` keys of each parent relation that leads back to the same model."""
    for parent_relation in config.parent_relations:
        if parent_relation.config is not config:
            continue
        if parent_relation.generic_key:
            yield from generic_edges(config, parent_relation)
        elif parent_relation.path:
            yield from unfiltered(config.model).values_list("pk", f"{parent_relation.path}__pk")


def _tree_models() -> Iterator[_TreeModel]:
    """The NestedScope models whose own table holds the tree numbers."""
    for model in apps.get_models():
        if not issubclass(model, NestedScope) or model._meta.proxy:
            continue
        if model._tree_manager.tree_model is model:
            yield model


class _TreeNumbers(NamedTuple):
    """django-mptt's columns for one node. Siblings sort from left to right."""

    left: int
    right: int
    level: int
    tree_id: int


def has_sound_tree_numbers(model: _TreeModel) -> bool:
    """Do django-mptt's numbers agree with the ``parent`` column?"""
    options = model._mptt_meta
    columns = (options.left_attr, options.right_attr, options.level_attr, options.tree_id_attr)
    nodes = {}
    children_by_parent = defaultdict(list)
    for key, parent_key, *numbers in unfiltered(model).values_list("pk", "parent", *columns):
        node = _TreeNumbers(*numbers)
        nodes[key] = node
        children_by_parent[parent_key].append(node)

    if not _each_starts_its_own_tree(children_by_parent[None]):
        return False
    return all(_children_fill_span(node, children_by_parent[key]) for key, node in nodes.items())


def _each_starts_its_own_tree(roots: list[_TreeNumbers]) -> bool:
    tree_ids = {root.tree_id for root in roots}
    if len(tree_ids) < len(roots):
        return False
    return all(root.left == 1 and root.level == 0 for root in roots)


def _children_fill_span(parent: _TreeNumbers, children: list[_TreeNumbers]) -> bool:
    """Do the children take up the numbers between the parent's left and right, with no gap?"""
    next_number = parent.left + 1
    for child in sorted(children):
        if child.tree_id != parent.tree_id or child.level != parent.level + 1:
            return False
        if child.left != next_number:
            return False
        next_number = child.right + 1
    return parent.right == next_number
