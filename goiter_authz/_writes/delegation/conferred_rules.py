"""Finds the rules that come and go with a membership, a link or a role."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator
from dataclasses import replace
from datetime import datetime

from django.db.models import Model, QuerySet

from goiter_authz._core.action_names import ALL_ACTIONS
from goiter_authz._core.actions import MANAGE_ACCESS
from goiter_authz._core.keys import Key, RowRef, to_key
from goiter_authz._core.model_config import (
    ModelConfig,
    all_model_configs,
    require_model_config,
    scope_models,
)
from goiter_authz._core.owners import OwnerRelation
from goiter_authz._core.rule import EVERYBODY, ON_EVERYTHING, ON_GROUP, ON_OBJECT, Rule
from goiter_authz._core.settings import get_setting
from goiter_authz._engine.membership_filters import users_within_scopes
from goiter_authz._engine.rules.loader import RuleLoader
from goiter_authz._engine.rules.ownership import ownership_rule
from goiter_authz._engine.snapshot.object_relations import ObjectRelations
from goiter_authz._engine.snapshot.reader import Snapshot
from goiter_authz._sql.group_key_sets import GroupClosure
from goiter_authz._sql.key_sets import RowsInScopes
from goiter_authz._sql.key_subquery import KeySubquery
from goiter_authz._sql.select_rules import select_role_actions, select_rules_naming
from goiter_authz.models import Group, GroupMember
from goiter_authz.models._group import OWN_GROUP
from goiter_authz.models._references import model_for_content_type, stored_ref, unfiltered
from goiter_authz.models._role import RoleLink


class InheritedRules:
    """The unexpired rules that a member gets from one group and its ancestors.

    For a seat, pass its ``scope`` and that scope's own group, or None if it has not been made.
    """

    def __init__(self, group_id: int | None, scope: RowRef | None = None) -> None:
        self._scope = scope
        self._snapshot = Snapshot(fresh=True)
        self._loader = RuleLoader(self._snapshot)
        self._groups: dict[int, Group] = {}
        if group_id is not None:
            self._groups = _group_closure(group_id, upwards=True).in_bulk()

    def for_users(self, users: QuerySet[Model]) -> list[Rule]:
        """What users get: the rules that name one of the groups, and the ownership they gain."""
        rules = select_rules_naming(self._snapshot.sql(), "group_id", self._groups)
        for rule in self._loader.from_stores():
            if rule.accessor.kind == "group" and rule.accessor.key in self._groups:
                rules.append(rule)
        if get_setting("OWNERSHIP"):
            for config in all_model_configs():
                for owner in config.owners:
                    keys = self._keys_owned(config, owner, users)
                    rules.extend(_ownership_of(config, owner, key) for key in keys)
        return self._unexpired(rules)

    def _keys_owned(
        self, config: ModelConfig, owner: OwnerRelation, users: QuerySet[Model]
    ) -> Iterator[Key]:
        """The objects that the users would come to own, through one owner relation."""
        querysets = []
        if owner.kind == "group":
            owned_by_groups = {f"{owner.path}__in": list(self._groups)}
            querysets.append(unfiltered(config.model).filter(**owned_by_groups))
        tenants = self._tenants()
        if owner.must_be_member:
            for tenant in tenants:
                querysets.append(self._revived_by_joining(tenant, config, owner, users))
        for objects in querysets:
            for pk in objects.values_list("pk", flat=True):
                yield to_key(config.model, pk)

    def _tenants(self) -> set[RowRef]:
        scopes = [self._scope, *(group._scope_ref for group in self._groups.values())]
        tenants: set[RowRef] = set()
        for relations in self._snapshot.relations_at(scopes).values():
            tenants |= relations.home_tenants
        return tenants

    def _revived_by_joining(
        self, tenant: RowRef, config: ModelConfig, owner: OwnerRelation, users: QuerySet[Model]
    ) -> QuerySet[Model]:
        """Under ``owner_must_be_member``, joining a tenant revives ownership that had lapsed."""
        newcomers = users.exclude(users_within_scopes([tenant], self._snapshot.now))
        in_tenant = KeySubquery(RowsInScopes(config.model, [tenant]))
        objects = unfiltered(config.model).filter(pk__in=in_tenant)
        if owner.kind == "user":
            return objects.filter(**{f"{owner.path}__in": newcomers.values("pk")})
        if newcomers.exists():
            # A newcomer could be in any of the owning groups.
            return objects.filter(**{f"{owner.path}__isnull": False})
        return objects.none()

    def on_groups(self) -> list[Rule]:
        """The rules whose target is one of the groups."""
        rules = select_rules_naming(self._snapshot.sql(), "target_group_id", self._groups)
        rules += [rule for rule in self._loader.from_stores() if self._targets_a_group(rule)]
        return self._unexpired(rules)

    def _targets_a_group(self, rule: Rule) -> bool:
        return rule.target_kind == ON_GROUP and rule.key in self._groups

    def for_objects(self, objects: Collection[RowRef]) -> list[Rule]:
        """The rules that cover these objects because they are in the group.

        An allow is narrowed to each object, since that is all it newly gives. A deny is returned
        as it is.
        """
        keys_by_model = defaultdict(list)
        for ref in objects:
            keys_by_model[ref.model].append(ref.key)
        rules: list[Rule] = []
        for config in all_model_configs():
            if config.base_model in keys_by_model:
                rules.extend(self._for_objects_of_model(config, keys_by_model[config.base_model]))
        return self._unexpired(dict.fromkeys(rules))  # one deny may cover several objects

    def _for_objects_of_model(self, config: ModelConfig, keys: list[Key]) -> Iterator[Rule]:
        gained_scopes = self._scopes_gained(config)
        members = self._relations_as_members(config, keys, gained_scopes)
        rules_by_key = self._loader.for_relations(config, members)
        for relations in members:
            if gained_scopes:
                yield from _rules_for_change_of_scope(relations)
            for rule in rules_by_key[relations.ref.key]:
                if rule.scope not in gained_scopes and not self._targets_a_group(rule):
                    continue  # it has nothing to do with this membership
                if rule.deny:
                    yield rule
                else:
                    yield _narrowed_to(relations.ref, rule)

    def _scopes_gained(self, config: ModelConfig) -> frozenset[RowRef]:
        """The scopes that an object enters, through ``ViaGroup``, by joining their own group."""
        via_group_models = set()
        for parent_relation in config.parent_relations:
            if not parent_relation.path:
                via_group_models.add(parent_relation.config.base_model)

        own_groups = [group for group in self._groups.values() if group.name == OWN_GROUP]
        parents = []
        for group in own_groups:
            scope = group._scope_ref
            if scope is not None and scope.model in via_group_models:
                parents.append(scope)

        scopes: set[RowRef] = set()
        for relations in self._snapshot.relations_at(parents).values():
            scopes |= relations.scopes
        return frozenset(scopes)

    def _relations_as_members(
        self, config: ModelConfig, keys: list[Key], gained_scopes: Iterable[RowRef]
    ) -> list[ObjectRelations]:
        """The objects' relations as they would be once the objects are in the group."""
        gained_parents = [(require_model_config(ref.model), ref.key) for ref in gained_scopes]
        # From a snapshot of their own, since their graph is about to be altered.
        members = list(Snapshot(fresh=True).relations(config, keys).values())
        for relations in members:
            relations.graph.groups[relations.key].update(self._groups)
            relations.graph.parents[config, relations.key] = (*relations.parents, *gained_parents)
        return members

    def _unexpired(self, rules: Iterable[Rule]) -> list[Rule]:
        now = self._snapshot.now
        return [rule for rule in rules if rule.expires_at is None or rule.expires_at > now]


def _narrowed_to(obj: RowRef, rule: Rule) -> Rule:
    """The same rule on one object, and scoped to it, so that managing the object is enough."""
    return replace(rule, target_kind=ON_OBJECT, model=obj.model, key=obj.key, scope=obj)


def _ownership_of(config: ModelConfig, owner: OwnerRelation, key: Key) -> Rule:
    """An owner's rule has no scope, which would read as ROOT. So it is scoped to its object."""
    rule = ownership_rule(EVERYBODY, owner, config, key)
    return replace(rule, scope=RowRef(config.base_model, key))


def _rules_for_change_of_scope(relations: ObjectRelations) -> list[Rule]:
    """What else is given when an object enters or leaves a scope."""
    obj = relations.ref
    if obj.model in scope_models():
        # It takes along whatever lies in it, so the actor must hold everything there.
        actions = frozenset([ALL_ACTIONS, MANAGE_ACCESS])
        return [Rule(EVERYBODY, actions, ON_EVERYTHING, scope=obj)]
    # An owner who must be a member of the object's tenant may regain it.
    rules = []
    for owner, principal in relations.owners:
        if owner.must_be_member:
            ownership = _ownership_of(relations.config, owner, obj.key)
            rules.append(replace(ownership, accessor=principal))
    return rules


def expiring_by(rules: Iterable[Rule], deadline: datetime | None) -> list[Rule]:
    """The rules as they apply through a membership that expires at ``deadline``."""
    if deadline is None:
        return list(rules)
    limited = []
    for rule in rules:
        expires_at = min(deadline, rule.expires_at or deadline)
        limited.append(replace(rule, expires_at=expires_at))
    return limited


def _group_closure(group_id: int, *, upwards: bool) -> QuerySet[Group]:
    """A group, with its ancestors or with its descendants."""
    return unfiltered(Group).filter(pk__in=KeySubquery(GroupClosure([group_id], upwards)))


def objects_in_group(group_id: int) -> list[RowRef]:
    """The objects in a group or its descendants, except those whose model no longer exists."""
    memberships = unfiltered(GroupMember).filter(
        group__in=_group_closure(group_id, upwards=False), object_type__isnull=False
    )
    columns = memberships.values_list("object_type", "object_int", "object_text")
    objects = []
    for type_id, int_key, text_key in columns:
        if model_for_content_type(type_id):
            key = text_key if int_key is None else int_key
            objects.append(stored_ref(type_id, key))
    return objects


def role_and_including_roles(role_id: int) -> set[int]:
    """The ids of a role and of every role that includes it, however indirectly."""
    role_ids: set[int] = set()
    frontier = {role_id}
    while frontier:
        role_ids |= frontier
        links = unfiltered(RoleLink).filter(to_role__in=frontier)
        frontier = set(links.values_list("from_role", flat=True)) - role_ids
    return role_ids


def rules_holding_role(role_id: int, actions: Iterable[str]) -> list[Rule]:
    """The stored rules that hold a role, each as though it held just these actions.

    This is what is given when the role gains the actions, or taken away when it loses them.
    """
    actions = frozenset(actions)
    if not actions:
        return []
    rules = select_rules_naming(Snapshot().sql(), "role_id", role_and_including_roles(role_id))
    return [replace(rule, actions=actions) for rule in rules]


def actions_of_role(role_id: int) -> frozenset[str]:
    """A role's actions, with those of the roles that it includes."""
    return select_role_actions(Snapshot().sql(), [role_id])[role_id]
