"""Finds what raw SQL, fixtures and restored data can leave behind."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from graphlib import CycleError, TopologicalSorter
from itertools import islice
from typing import Any, NamedTuple

from django.apps import apps
from django.db.models import Model, QuerySet
from django.utils import timezone

from goiter_authz._core.batches import BATCH_SIZE
from goiter_authz._core.registry import all_model_configs
from goiter_authz._core.settings import get_setting
from goiter_authz._core.user_model import user_model
from goiter_authz._engine.snapshot.reader import Snapshot
from goiter_authz._engine.snapshot.tenant_crossing import share_no_tenant
from goiter_authz._engine.wording.display_names import host_refs_of
from goiter_authz._maintenance import lint as linting
from goiter_authz._maintenance.orphans import orphaned_rows, unreadable_rows
from goiter_authz._writes.delegation.conferred_rules import InheritedRules, actions_of, with_actions
from goiter_authz.models import Group, GroupMember, Role, RoleAccess
from goiter_authz.models._group import GroupLink
from goiter_authz.models._references import unfiltered
from goiter_authz.models._role import RoleLink

_TABLES: tuple[Any, ...] = (RoleAccess, GroupMember, GroupLink, RoleLink, Group, Role)


class Finding(NamedTuple):
    kind: str
    text: str
    mend: Callable[[], object] | None = None  # None where any mending would change who may do what


def unreadable() -> list[Finding]:
    """Nothing else can be judged beside these. Each may be a deny that is only out of sight."""
    return [
        Finding("unreadable", f"The {found.model._meta.verbose_name} {key} names {what}.")
        for found, what in (*_dangling(), *unreadable_rows())
        for key in found.values_list("pk", flat=True)
    ]


def findings() -> Iterator[Finding]:
    """Lazily, so that each kind sees what was mended before it."""
    for found in orphaned_rows():
        for row in list(found):
            text = f"The {row._meta.verbose_name} {row.pk} names a row that is gone."
            if isinstance(row, Group | Role) and _carries_a_deny(row):
                yield Finding("orphan", f"{text} Deleting it would lift a deny.")
            else:
                yield Finding("orphan", text, unfiltered(found.model).filter(pk=row.pk).delete)
    for link in (GroupLink, RoleLink):
        yield from _chains(link)
    yield from _crossings()
    yield from (Finding("misfit", text) for text in linting.misfits())
    yield from _trees()


def expired() -> list[QuerySet[Any]]:
    return [
        unfiltered(table).filter(expires_at__lte=timezone.now())
        for table in (RoleAccess, GroupMember)
    ]


def _dangling() -> Iterator[tuple[QuerySet[Any], str]]:
    """A restore can switch the database's own checks off."""
    for table in _TABLES:
        for field in (each for each in table._meta.fields if each.is_relation):
            there = {f"{field.name}__in": unfiltered(field.related_model).values("pk")}
            found = unfiltered(table).exclude(**{field.attname: None}).exclude(**there)
            yield found, f"a missing {field.related_model._meta.verbose_name} as its {field.name}"


def _carries_a_deny(thing: Group | Role) -> bool:
    if isinstance(thing, Role):
        rules = with_actions(thing.pk, actions_of(thing.pk))
    else:
        through = InheritedRules(thing.pk)
        rules = through.for_people(unfiltered(user_model()).none()) + through.on_groups()
    scopes = {rule.scope for rule in rules if rule.deny}
    return None in scopes or bool(Snapshot(fresh=True).relations_at(scopes))


def _order(
    pairs: Iterable[tuple[Any, Any]],
) -> tuple[dict[Any, set[Any]], list[Any], list[list[Any]]]:
    """A graph with its cycles cut, its nodes from the top down, and those cycles."""
    graph, rings = defaultdict(set), list[list[Any]]()
    for start, end in pairs:
        graph[start].add(end)
    while True:
        try:
            return graph, list(TopologicalSorter(graph).static_order()), rings
        except CycleError as error:
            rings.append(ring := error.args[1][::-1])
            graph[ring[0]].remove(ring[1])


def _cycles(model: type[Model], rings: list[list[Any]]) -> Iterator[Finding]:
    for ring in rings:
        keys = " -> ".join(map(repr, ring))
        yield Finding("cycle", f"These keys of {model._meta.label} form a cycle: {keys}.")


def _chains(link: Any) -> Iterator[Finding]:
    model = link._meta.get_field(link.ends[0]).related_model
    graph, order, rings = _order(unfiltered(link).values_list(*link.ends))
    yield from _cycles(model, rings)
    depth: dict[int, int] = {}
    for node in order:
        depth[node] = max((depth[each] + 1 for each in graph.get(node, ())), default=0)
        if depth[node] == get_setting("MAX_DEPTH") + 1:
            text = f"The {model._meta.verbose_name} {node} starts a chain longer than MAX_DEPTH."
            yield Finding("depth", text)


def _crossings() -> Iterator[Finding]:
    """A moved object leaves these too. The fence still holds, but somebody should look."""
    scopes: dict[Any, dict[int, Any]] = {
        model: {each.pk: host_refs_of(each) for each in unfiltered(model).iterator()}
        for model in (Group, Role)
    }
    for table in _TABLES[:4]:
        keys = [field for field in table._meta.fields if field.related_model in scopes]
        remaining = unfiltered(table).order_by("pk").iterator()
        while batch := list(islice(remaining, BATCH_SIZE)):
            named = [
                (
                    row,
                    [
                        r
                        for f in keys
                        for r in scopes[f.related_model].get(getattr(row, f.attname), ())
                    ],
                )
                for row in batch
            ]
            places = Snapshot(fresh=True).relations_at(
                r for row, homes in named for r in (*homes, *host_refs_of(row))
            )
            for row, homes in named:
                sides = [places[ref].outermost for ref in homes if ref in places]
                sides += [places[ref].tenants for ref in host_refs_of(row) if ref in places]
                if share_no_tenant(sides):
                    text = f"The {table._meta.verbose_name} {row.pk} ties two tenants together."
                    yield Finding("two tenants", text)


def _trees() -> Iterator[Finding]:
    looped = set()
    for config in all_model_configs():
        paths = [way.path for way in config.parent_relations if way.path and way.config is config]
        pairs = (
            pair
            for path in paths
            for pair in unfiltered(config.model).values_list("pk", f"{path}__pk")
        )
        if rings := _order(pairs)[2]:
            looped.add(config.model)
            yield from _cycles(config.model, rings)
    model: Any
    for model in apps.get_models():
        is_tree = hasattr(model, "_cached_parent") and model._tree_manager.tree_model is model
        if is_tree and not model._meta.proxy and not is_sound(model):
            text = f"The tree numbers of {model._meta.label} do not follow its parents."
            yield Finding("tree", text, None if model in looped else model._tree_manager.rebuild)


def is_sound(model: Any) -> bool:
    """Do the children of each node fill its span exactly, and has each root a tree of its own?"""
    meta = model._mptt_meta
    columns = (meta.left_attr, meta.right_attr, meta.level_attr, meta.tree_id_attr)
    nodes, children = {}, defaultdict(list)
    for key, parent, *numbers in unfiltered(model).values_list("pk", "parent", *columns):
        nodes[key] = numbers
        children[parent].append(numbers)
    roots = children[None]
    if len({tree for *_, tree in roots}) < len(roots) or any((r[0], r[2]) != (1, 0) for r in roots):
        return False
    for key, (left, right, level, tree) in nodes.items():
        for child in sorted(children[key]):
            if (child[0], child[2], child[3]) != (left + 1, level + 1, tree):
                return False
            left = child[1]
        if right != left + 1:
            return False
    return True
