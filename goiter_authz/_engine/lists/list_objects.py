"""Which rows may this accessor do this to?"""

import logging
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator
from functools import partial, reduce
from operator import and_

from django.db.models import Model, Q

from goiter_authz._core.actions import ADD
from goiter_authz._core.constants import ANY_FIELD, ROOT, Scope
from goiter_authz._core.keys import Key, RowRef
from goiter_authz._core.precedence import deciding_rule, is_allow
from goiter_authz._core.registry import (
    ModelConfig,
    OwnerRelation,
    get_model_config,
)
from goiter_authz._core.rule import ON_GROUP, ON_OBJECT, AskedFields, Rule
from goiter_authz._core.rule_origins import Ownership
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._engine.arguments import checked_action, checked_fields, models_declaring
from goiter_authz._engine.checks.code_rules import (
    CodeRuleCall,
    QueryRuleOrigin,
    code_rules_for_list,
    code_rules_for_model,
)
from goiter_authz._engine.checks.model_level import (
    counts_at_model_level,
    may_overlap,
    scopes_of,
    scopes_with_denies,
)
from goiter_authz._engine.lists.filter_builder import narrow_by_conditions, precedence_filter
from goiter_authz._engine.lists.scope_filters import in_scope_filter
from goiter_authz._engine.membership_filters import users_with_flag
from goiter_authz._engine.rules.conditions import (
    EveryRow,
    UnknownRow,
    ValueSource,
    evaluate_conditions,
)
from goiter_authz._engine.rules.impersonation import is_impersonation, users_with_access_outside
from goiter_authz._engine.snapshot.object_relations import ObjectRelations
from goiter_authz._languages.conditions.paths import RESOURCE, USER
from goiter_authz._sql.filters import ALL_ROWS, NO_ROWS, RowFilter
from goiter_authz._sql.key_sets import (
    FromQuery,
    NamedRows,
    OwnedRows,
    RowsInGroups,
    RowsInScopes,
    RowsWithKeys,
    RowsWithObjectRules,
    ScopesSharingRows,
)
from goiter_authz._sql.key_subquery import pk_in
from goiter_authz.models._references import unfiltered

logger = logging.getLogger("goiter_authz")


def permitted_filter(
    context: AccessorContext,
    action: str,
    model: type[Model],
    fields: AskedFields = (),
    *,
    optimistic: bool = False,
) -> Q:
    """If ``optimistic``, a row counts as permitted wherever SQL cannot tell."""
    if context.forced_decision is not None:
        return ALL_ROWS if context.forced_decision else NO_ROWS
    if (config := get_model_config(model)) is None:
        return _unregistered(context, action, model)
    word = checked_action(action, config)
    if word is not None and word != ADD:
        asked = checked_fields(fields, config)
        of_users = is_impersonation(word, config)
        held = (
            context.rules.for_list_in_full(config) if of_users else context.rules.for_list(config)
        )
        rules = [rule for rule in held if rule.covers(word, config, context.now)]
        outcome = _outcome(context, rules, config, EveryRow, optimistic)
        rules += code_rules_for_list(
            context, CodeRuleCall(word, config, (config.model,), asked), optimistic
        )
        plain = partial(_impersonable if of_users else _reaches, context, config)
        reaches = partial(narrow_by_conditions, outcome=outcome, reaches=plain)
        found = precedence_filter(config.model, config, rules, asked, reaches, context.now)
        return found & users_with_flag("is_superuser", False, default=False) if of_users else found
    # As in a check, each row now stands for the scope that it is.
    asked_of = models_declaring(action) if word is None else [(config, word)]
    filters = [
        permitted_as_scopes_filter(context, config, held, word, fields) for held, word in asked_of
    ]
    return reduce(and_, filters) if filters else NO_ROWS


def _unregistered(context: AccessorContext, action: str, model: type[Model]) -> Q:
    rules = code_rules_for_list(
        context, CodeRuleCall(checked_action(action, None) or action, None, (model,))
    )
    if not rules:
        logger.warning("%s is not registered, so its list is empty.", model._meta.label)
    return ALL_ROWS if is_allow(deciding_rule(rules, (), None)) else NO_ROWS


def _outcome(
    context: AccessorContext,
    rules: list[Rule],
    config: ModelConfig,
    resource: ValueSource,
    optimistic: bool,
) -> Callable[[Rule], bool | Q]:
    context.user_values.preload(rules, config)
    sides = {USER: context.user_values.read, RESOURCE: resource}
    return lambda rule: evaluate_conditions(
        context.snapshot, rule, config, sides, optimistic=optimistic
    )


def _inside(config: ModelConfig, rules: list[Rule]) -> list[RowFilter]:
    if any(rule.scope is None for rule in rules):
        return [RowFilter()]
    possible = {config.base_model, *config.enclosing_models}
    scopes = {rule.scope for rule in rules if rule.scope and rule.scope.model in possible}
    return [RowFilter(RowsInScopes(config.model, scopes))] if scopes else []


def _reaches(context: AccessorContext, config: ModelConfig, rules: list[Rule]) -> list[RowFilter]:
    """The rows that rules reach, in as few sets as their kinds allow."""
    found = _inside(
        config, [r for r in rules if r.is_model_level and not isinstance(r.origin, QueryRuleOrigin)]
    )
    shapes: dict[Hashable, list[Rule]] = defaultdict(list)
    named: dict[tuple[str, type[Model] | None], set[tuple[Key, Key]]] = defaultdict(set)
    for rule in rules:
        if isinstance(rule.origin, Ownership):
            found += _owned(context, config, rule.origin.owner)
        elif isinstance(rule.origin, QueryRuleOrigin):
            matching = unfiltered(rule.origin.rule.model or config.model).filter(rule.origin.test)
            found.append(RowFilter(FromQuery(matching.values("pk").query)))
        elif shape := rule.pattern:
            shapes[shape.scope_model, shape.fields, shape.conditions].append(rule)
        elif rule.key is not None:
            fence, key = rule.scope or (None, "")
            named[rule.target_kind, fence].add((rule.key, key))
    for alike in shapes.values():
        found.append(RowFilter(RowsWithObjectRules(config.model, context.groups.principals, alike)))
    for (kind, fence), pairs in named.items():
        build = RowsInGroups if kind == ON_GROUP else NamedRows
        found.append(RowFilter(build(config.model, fence, pairs)))
    return found


def _impersonable(
    context: AccessorContext, config: ModelConfig, rules: list[Rule]
) -> list[RowFilter]:
    by_fence: dict[RowRef | None, list[Rule]] = defaultdict(list)
    for rule in rules:
        by_fence[None if rule.deny else rule.scope].append(rule)
    found = _reaches(context, config, by_fence.pop(None, []))
    for fence, fenced in by_fence.items():
        at_home = ~users_with_access_outside(context.snapshot, fence) if fence else None
        found += [RowFilter(reach.keys, at_home) for reach in _reaches(context, config, fenced)]
    return found


def _owned(
    context: AccessorContext, config: ModelConfig, owner: OwnerRelation
) -> Iterator[RowFilter]:
    keys = context.groups.keys_of(owner.kind)
    owned = OwnedRows(config.model, owner, keys)
    if keys and not owner.must_be_member:
        yield RowFilter(owned)
    elif keys and context.groups.tenants:
        at_home = RowsInScopes(config.model, context.groups.tenants)
        yield RowFilter(owned, pk_in(at_home, context.now))


def permitted_as_scopes_filter(
    context: AccessorContext,
    config: ModelConfig,
    held: ModelConfig,
    word: str,
    fields: AskedFields,
    optimistic: bool = False,
) -> Q:
    """The rows of ``config`` that ``whole.bearing`` would allow as a place for ``held``."""

    def reaches(rules: list[Rule]) -> list[RowFilter]:
        found = _inside(config, [rule for rule in rules if rule.target_kind != ON_OBJECT])
        spoilt = scopes_with_denies(
            context.snapshot, held, word, [rule for rule in rules if rule.deny]
        )
        keys = {
            ref.key for refs in spoilt.values() for ref in refs if ref.model is config.base_model
        }
        if keys:
            found.append(RowFilter(RowsWithKeys(config.model, keys)))
        fences = {rule.scope for rule in spoilt if rule.scope and rule.target_kind != ON_OBJECT}
        if fences and may_overlap(held, word):
            found.append(RowFilter(ScopesSharingRows(config.model, held.model, fences)))
        return found

    rules = [
        rule
        for rule in context.rules.for_model(held)
        if counts_at_model_level(rule, held, word) and rule.covers(word, held, context.now)
    ]
    asked = checked_fields(fields, held)
    rules = list(filter(_outcome(context, rules, held, UnknownRow, optimistic), rules))
    call = CodeRuleCall(word, held, (held.model,), asked)
    rules += _hoped_for(context, call) if optimistic else code_rules_for_model(context, call)
    return precedence_filter(config.model, held, rules, asked, reaches, context.now)


def is_allowed_on_any(
    context: AccessorContext,
    action: str,
    model: type[Model],
    scope: Scope | None,
    *,
    wide: bool = False,
    fields: AskedFields = ANY_FIELD,
) -> bool:
    """True if a wide rule would permit a row yet to come or, unless ``wide``, some row is."""
    if context.forced_decision is not None:
        return context.forced_decision
    config = get_model_config(model)
    if config is None or (word := checked_action(action, config)) is None:
        return False
    place = None
    if (
        scope is not None
        and scope is not ROOT
        and not (place := context.snapshot.relations_of(scope))
    ):
        return False
    if _allows_somewhere(context, config, word, place, fields):
        return True
    if wide or word == ADD:
        return False
    found = unfiltered(config.model).filter(
        permitted_filter(context, action, model, fields, optimistic=True)
    )
    return found.filter(in_scope_filter(model, scope or ROOT)).exists()


def _hoped_for(context: AccessorContext, call: CodeRuleCall) -> list[Rule]:
    found = code_rules_for_list(context, call, optimistic=True)
    return [rule for rule in found if not isinstance(rule.origin, QueryRuleOrigin)]


def _allows_somewhere(
    context: AccessorContext,
    config: ModelConfig,
    word: str,
    place: ObjectRelations | None,
    fields: AskedFields,
) -> bool:
    by_scope: dict[RowRef | None, list[Rule]] = defaultdict(list)
    wide = [
        r
        for r in context.rules.for_list(config)
        if r.is_model_level and r.covers(word, config, context.now)
    ]
    for rule in filter(_outcome(context, wide, config, UnknownRow, True), wide):
        by_scope[rule.scope].append(rule)
    by_scope[None] += _hoped_for(context, CodeRuleCall(word, config, (config.model,), fields))

    def open_in(spot: ObjectRelations | None) -> bool:
        if spot and spot.ref.model not in config.enclosing_models:
            return False
        rules = [r for ref in (None, *scopes_of(spot)) for r in by_scope.get(ref, ())]
        return is_allow(deciding_rule(rules, fields, config))

    if open_in(place):
        return True
    fences = context.snapshot.relations_at(
        ref for ref, rules in by_scope.items() if any(map(is_allow, rules))
    )
    return any(open_in(f) for f in fences.values() if place is None or place.ref in f.scopes)
