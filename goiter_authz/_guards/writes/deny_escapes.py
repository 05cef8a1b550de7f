"""No write may take a row, or the writer, out from under a deny on the writer.

That would amount to lifting the deny, so it needs ``manage_access`` on the deny's scope. A deny
counts whether or not its conditions hold just now. Each class reads what it needs before the
write, and compares afterwards.
"""

from collections.abc import Collection, Iterable, Mapping

from django.contrib.auth.models import Group as AuthGroup
from django.db.models import Model, Q

from goiter_authz._core.actions import ADD, MANAGE_ACCESS, normalize_actions
from goiter_authz._core.batches import batches
from goiter_authz._core.keys import Key, RowRef, to_key
from goiter_authz._core.model_config import ModelConfig, all_model_configs, scope_models
from goiter_authz._core.rule import ON_GROUP, ON_OBJECT, Rule
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._engine.checks.evaluate import evaluate
from goiter_authz._engine.checks.prefetch import prefetch_objects
from goiter_authz._engine.lists.scope_filters import within_scopes_filter
from goiter_authz._engine.snapshot.object_relations import ObjectRelations
from goiter_authz._engine.wording.display_names import fetch_rows
from goiter_authz._sql.group_key_sets import ObjectsInGroups
from goiter_authz._sql.key_sets import RowsWithKeys
from goiter_authz._sql.key_subquery import pk_in
from goiter_authz.models import Group, Role
from goiter_authz.models._references import content_type_id, unfiltered


def _binding_denies(context: AccessorContext, rules: Iterable[Rule]) -> list[Rule]:
    """The denies that hold now, or will."""
    return [
        rule
        for rule in rules
        if rule.deny and (rule.expires_at is None or rule.expires_at > context.now)
    ]


def denies_on_stored_rows(
    context: AccessorContext, config: ModelConfig, rules: Iterable[Rule]
) -> list[Rule]:
    """Leaves out a deny that names only ``add``, or only the permissions of other models."""
    return [
        rule
        for rule in _binding_denies(context, rules)
        if rule.concerns_model(config) and normalize_actions(rule.actions, config) - {ADD, None}
    ]


def unmanaged_denies(context: AccessorContext, denies: Iterable[Rule]) -> set[Rule]:
    """The denies on whose scope the accessor lacks ``manage_access``."""
    denies = set(denies)
    scopes = fetch_rows({deny.scope for deny in denies if deny.scope is not None})
    prefetch_objects(context, scopes.values(), MANAGE_ACCESS)
    unmanaged = set()
    for deny in denies:
        scope = None if deny.scope is None else scopes[deny.scope]  # None is ROOT
        if not evaluate(context, MANAGE_ACCESS, scope).allowed:
            unmanaged.add(deny)
    return unmanaged


class DeniesBeforeMove:
    """The denies around some rows that are about to move, on them or on anything inside them."""

    def __init__(self, context: AccessorContext, moving: Collection[ObjectRelations]) -> None:
        self._scopes_before = {relations.ref: relations.scopes for relations in moving}
        self._denies: list[tuple[ModelConfig, Rule]] = []
        if context.forced_decision is not None:
            return

        scopes = set().union(*self._scopes_before.values())
        moving_models = {ref.model for ref in self._scopes_before}
        candidates = []
        for config in all_model_configs():
            if moving_models.isdisjoint({config.base_model, *config.enclosing_models}):
                continue
            for deny in denies_on_stored_rows(context, config, context.rules.for_model(config)):
                if deny.scope in scopes:
                    candidates.append((config, deny))
        unmanaged = unmanaged_denies(context, (deny for _config, deny in candidates))
        self._denies = [(config, deny) for config, deny in candidates if deny in unmanaged]

    def escaping_row(self, moved: Mapping[RowRef, ObjectRelations]) -> RowRef | None:
        """After the move: a row that took itself, or something inside it, from under a deny."""
        for config, deny in self._denies:
            assert deny.scope is not None
            leavers = [
                ref
                for ref, relations in moved.items()
                if deny.scope in self._scopes_before[ref] - relations.scopes
            ]
            if not leavers:
                continue
            # Something inside may still lie in the deny's scope, by a key of its own.
            freed = unfiltered(config.model).filter(
                _target_filter(config, deny), within_scopes_filter(config, leavers)
            )
            if freed.exclude(within_scopes_filter(config, [deny.scope])).exists():
                return leavers[0]
        return None


def _target_filter(config: ModelConfig, rule: Rule) -> Q:
    if rule.key is not None and rule.target_kind == ON_OBJECT:
        return pk_in(RowsWithKeys(config.model, [rule.key]))
    if rule.key is not None and rule.target_kind == ON_GROUP:
        return pk_in(ObjectsInGroups(config.model, RowsWithKeys(Group, [rule.key]), True))
    return Q()


class DeniesBeforeDelete:
    """The accessor's denies, before some rows are deleted.

    The groups, roles and rules that are scoped to a row go with it. That can free the accessor,
    who was denied through such a group, and it can free rows that outlive the delete.
    """

    def __init__(self, context: AccessorContext, doomed: Collection[RowRef]) -> None:
        self._doomed = doomed
        self._denies: set[Rule] = set()
        self._denies_on_survivors: dict[tuple[ModelConfig, Key], list[Rule]] = {}
        if context.forced_decision is not None:
            return
        self._doomed_groups = self._keys_scoped_to_doomed(Group)
        if not self._could_free_anything():
            return

        self._denies = unmanaged_denies(context, _all_denies(context))
        unmanaged_origins = {deny.origin for deny in self._denies}
        for config in all_model_configs():
            if not denies_on_stored_rows(context, config, self._denies):
                continue
            rules_by_key = context.rules.for_objects(config, self._survivor_keys(config))
            for key, rules in rules_by_key.items():
                denies = denies_on_stored_rows(context, config, rules)
                denies = [deny for deny in denies if deny.origin in unmanaged_origins]
                if denies:
                    self._denies_on_survivors[config, key] = denies

    def was_escaped(self, context: AccessorContext) -> bool:
        """After the delete: has one of the denies stopped applying to something that is left?"""
        if not self._denies:
            return False
        return self._lost_a_deny(context) or self._freed_a_survivor(context)

    def _keys_scoped_to_doomed(self, table: type[Model]) -> list[Key]:
        keys: list[Key] = []
        for model in {ref.model for ref in self._doomed}:
            scope_ids = [str(ref.key) for ref in self._doomed if ref.model is model]
            of_model = unfiltered(table).filter(scope_type=content_type_id(model))
            for batch in batches(scope_ids):
                keys += of_model.filter(scope_id__in=batch).values_list("pk", flat=True)
        return keys

    def _could_free_anything(self) -> bool:
        """Most deletes are of plain rows, which hold nothing and have nothing scoped to them."""
        models = {ref.model for ref in self._doomed}
        if self._doomed_groups or AuthGroup in models or not models.isdisjoint(scope_models()):
            return True
        return bool(self._keys_scoped_to_doomed(Role))

    def _survivor_keys(self, config: ModelConfig) -> list[Key]:
        """The rows that stay, but lie in a doomed row or are held by a doomed group."""
        scopes = [ref for ref in self._doomed if ref.model in config.enclosing_models]
        affected = within_scopes_filter(config, scopes)
        if self._doomed_groups:
            groups = RowsWithKeys(Group, self._doomed_groups)
            affected |= pk_in(ObjectsInGroups(config.model, groups, True))
        stored_keys = unfiltered(config.model).filter(affected).values_list("pk", flat=True)
        keys = [to_key(config.model, key) for key in stored_keys]
        return [key for key in keys if RowRef(config.base_model, key) not in self._doomed]

    def _lost_a_deny(self, context: AccessorContext) -> bool:
        remaining = {(deny.origin, deny.actions) for deny in _all_denies(context)}
        for deny in self._denies:
            if (deny.origin, deny.actions) not in remaining and not self._goes_with_its_rows(deny):
                return True
        return False

    def _goes_with_its_rows(self, deny: Rule) -> bool:
        """Such a deny may vanish. Any row of it that is left is among the survivors."""
        if deny.scope in self._doomed:
            return True
        if deny.target_kind == ON_GROUP:
            return deny.key in self._doomed_groups
        return deny.target_kind == ON_OBJECT and (deny.model, deny.key) in self._doomed

    def _freed_a_survivor(self, context: AccessorContext) -> bool:
        for config in {config for config, _key in self._denies_on_survivors}:
            keys = [key for row_config, key in self._denies_on_survivors if row_config is config]
            for key, rules in context.rules.for_objects(config, keys).items():
                origins = {rule.origin for rule in rules}
                if any(
                    deny.origin not in origins for deny in self._denies_on_survivors[config, key]
                ):
                    return True
        return False


def _all_denies(context: AccessorContext) -> list[Rule]:
    denies = {}
    for config in all_model_configs():
        for deny in _binding_denies(context, context.rules.for_model(config)):
            denies[deny.origin] = deny
    return list(denies.values())
