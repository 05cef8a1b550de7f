"""Ownership: the owner of a stored row has an implicit allow of ``*`` on it."""

from functools import lru_cache

from goiter_authz._core.action_names import ALL_ACTIONS
from goiter_authz._core.keys import Key
from goiter_authz._core.model_config import ModelConfig
from goiter_authz._core.owners import OwnerRelation
from goiter_authz._core.registry import registry_listeners
from goiter_authz._core.rule import EVERYBODY, ON_OBJECT, Principal, Rule
from goiter_authz._core.rule_origins import Ownership
from goiter_authz._engine.snapshot.accessor_groups import AccessorGroups
from goiter_authz._engine.snapshot.object_relations import ObjectRelations


class AccessorOwnership:
    """Finds the rules that one accessor has as an owner."""

    def __init__(self, groups: AccessorGroups) -> None:
        self._groups = groups
        self._principals = groups.principals

    def rules_on(self, row: ObjectRelations) -> tuple[Rule, ...]:
        """A rule for each relation through which the accessor, or a group of theirs, owns a row."""
        rules: tuple[Rule, ...] = ()
        for owner_relation, owner_key in row.graph.owners.get(row.key, ()):
            # This runs for every row of a page, and a plain tuple is quicker than a Principal.
            if (owner_relation.kind, owner_key) not in self._principals:
                continue
            if owner_relation.must_be_member and self._groups.tenants.isdisjoint(row.scopes):
                continue  # ownership has lapsed: the owner has no group in the row's tenant
            owner = Principal(owner_relation.kind, owner_key)
            rules += (ownership_rule(owner, owner_relation, row.config),)
        return rules


def rules_of_all_owners(row: ObjectRelations) -> tuple[Rule, ...]:
    """A rule for each owner of a row. The caller must see to ``owner_must_be_member``."""
    return tuple(
        ownership_rule(owner, owner_relation, row.config) for owner_relation, owner in row.owners
    )


@lru_cache(maxsize=4096)
def ownership_rule(
    owner: Principal, owner_relation: OwnerRelation, config: ModelConfig, key: Key | None = None
) -> Rule:
    """An owner's implicit allow.

    Rules compare by identity, so the cache is what lets rows with one owner share their rules.
    """
    return Rule(
        owner,
        frozenset([ALL_ACTIONS]),
        ON_OBJECT,
        config.base_model,
        key,
        origin=Ownership(owner_relation),
    )


def ownership_placeholder(owner_relation: OwnerRelation, config: ModelConfig) -> Rule:
    """Stands in a list for the rows that the accessor owns through one relation.

    It names no owner and no row. ``ObjectFinder`` knows it by its origin, and has SQL find them.
    """
    return ownership_rule(EVERYBODY, owner_relation, config)


registry_listeners.append(ownership_rule.cache_clear)
