"""Lists in which each row stands for a scope: the projects in which a user may add invoices.

Two models are involved. The *scope* model is the one that is listed (projects). The *target*
model is the one that the action and the rules are about (invoices). A scope is listed if
``can(user, action, Invoice, scope=project)`` is true, so this mirrors ``checks/model_level.py``.
"""

from dataclasses import dataclass

from django.db.models import Q

from goiter_authz._core.actions import ADD
from goiter_authz._core.model_config import ModelConfig
from goiter_authz._core.rule import ON_OBJECT, AskedFields, Rule
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._engine.arguments import checked_fields
from goiter_authz._engine.checks.code_rules import CodeRuleCall, code_rules_for_model
from goiter_authz._engine.checks.model_level import (
    counts_at_model_level,
    may_overlap,
    scopes_around_denies,
)
from goiter_authz._engine.lists.child_finders import CombinedFinder, child_denies_for_list
from goiter_authz._engine.lists.filter_builder import precedence_filter
from goiter_authz._engine.lists.reached_rows import rows_in_rule_scopes
from goiter_authz._engine.lists.rule_selection import (
    optimistic_code_rules,
    rules_that_hold_without_a_row,
)
from goiter_authz._engine.rules.child_denies import action_on_child
from goiter_authz._engine.snapshot.reader import Snapshot
from goiter_authz._sql.filters import RowFilter
from goiter_authz._sql.key_sets import RowsWithKeys, ScopesSharingRows


def permitted_as_scopes_filter(
    context: AccessorContext,
    scope_config: ModelConfig,
    target_config: ModelConfig,
    action: str,
    fields: AskedFields,
    optimistic: bool = False,
) -> Q:
    """The scopes in which the accessor may do the action to every row of the target model.

    If ``optimistic``, a rule that depends on the object is taken to allow, and never to deny.
    """
    rules = []
    for rule in context.rules.for_model(target_config):
        if not counts_at_model_level(rule, target_config, action):
            continue
        if rule.covers(action, target_config, context.now):
            rules.append(rule)
    fields = checked_fields(fields, target_config)
    call = CodeRuleCall(action, target_config, (target_config.model,), fields)
    rules = _rules_that_hold(context, rules, target_config, call, optimistic)
    finder = CombinedFinder(
        rules, ScopeFinder(context.snapshot, scope_config, target_config, action)
    )

    # A new row is only the model that it is added as, so its children have no say in "add".
    children = () if action == ADD else target_config.child_models
    for child in children:
        child_action = action_on_child(action, child)
        call = CodeRuleCall(child_action, child, (child.model,), fields, checked_as=target_config)
        denies = child_denies_for_list(context, context.rules.for_model(child), child_action, call)
        if denies is not None:
            denies = _rules_that_hold(context, denies, child, call, optimistic)
            finder.add_child(
                denies, ScopeFinder(context.snapshot, scope_config, child, child_action)
            )

    return precedence_filter(
        scope_config.model, target_config, finder.rules, fields, finder, context.now
    )


def _rules_that_hold(
    context: AccessorContext,
    rules: list[Rule],
    config: ModelConfig,
    call: CodeRuleCall,
    optimistic: bool,
) -> list[Rule]:
    """Those of the rules whose conditions hold for a whole model, and the code rules that do."""
    rules = rules_that_hold_without_a_row(context, rules, config, optimistic=optimistic)
    if optimistic:
        return rules + optimistic_code_rules(context, call)
    return rules + code_rules_for_model(context, call)


@dataclass(slots=True)
class ScopeFinder:
    """Finds the scopes that rules reach.

    An allow has to cover every row in a scope, so it reaches only the scopes within its own. A
    deny has to touch just one row, so it also reaches the scopes around it and beside it.
    """

    snapshot: Snapshot
    scope_config: ModelConfig
    target_config: ModelConfig
    action: str

    def rows_reached_by(self, rules: list[Rule]) -> list[RowFilter]:
        # Within: the rule's own scope, and the scopes inside that.
        rules_on_many_rows = [rule for rule in rules if rule.target_kind != ON_OBJECT]
        row_filters = rows_in_rule_scopes(self.scope_config, rules_on_many_rows)

        # Around: a deny on one invoice, or in one project, rules out the account that holds it.
        denies = [rule for rule in rules if rule.deny]
        scopes_by_deny = scopes_around_denies(
            self.snapshot, self.target_config, self.action, denies
        )
        enclosing_keys = set()
        for scopes in scopes_by_deny.values():
            for scope in scopes:
                if scope.model is self.scope_config.base_model:
                    enclosing_keys.add(scope.key)
        if enclosing_keys:
            row_filters.append(RowFilter(RowsWithKeys(self.scope_config.model, enclosing_keys)))

        # Beside: where a row can lie in two scopes at once, a deny in one rules out the other.
        deny_scopes = set()
        for deny in scopes_by_deny:
            if deny.scope is not None and deny.target_kind != ON_OBJECT:
                deny_scopes.add(deny.scope)
        if deny_scopes and may_overlap(self.target_config, self.action):
            keys = ScopesSharingRows(self.scope_config.model, self.target_config.model, deny_scopes)
            row_filters.append(RowFilter(keys))

        return row_filters
