"""Asks the rules that are written in Python, and turns each yes into a ``Rule`` like any other.

A code rule is asked about a target list, which runs from broad to narrow::

    (Invoice, invoice, Fields("total"), ...)

A ``Match`` says which slice of that list the rule's function takes. For example,
``def rule(user, invoice: Invoice, fields: Fields)`` leaves the model out, so it takes ``[1:3]``.

A query rule takes no part of the list. Its function returns a ``Q``, and the database says which
rows that reaches. It is matched as though it took the object.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple, cast

from django.db.models import Model, Q

from goiter_authz._core.actions import FIELD_ACTIONS
from goiter_authz._core.constants import ANY_FIELD, Fields
from goiter_authz._core.exceptions import NotListable
from goiter_authz._core.keys import Key
from goiter_authz._core.model_config import ModelConfig, get_model_config, key_or_none
from goiter_authz._core.registry import registry_listeners
from goiter_authz._core.rule import EVERYBODY, ON_EVERYTHING, AskedFields, Rule
from goiter_authz._core.rule_origins import Origin
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._engine.checks.code_rule_runner import (
    keys_matching_query_rule,
    query_rule_filter,
    run_rule,
)
from goiter_authz._engine.checks.reentrancy import is_under_way_or_raise, under_way
from goiter_authz._engine.snapshot.field_values import stored_rows
from goiter_authz._languages.code.annotations import ArgumentType, TargetSet, argument_type_of
from goiter_authz._languages.code.declarations import CodeRule, Match, rules_accepting
from goiter_authz.models._references import is_beside_policy

_FIELDS_TYPE = ArgumentType(Fields)

# Positions in a target list.
_FIRST_POSITION = 0
_OBJECT_POSITION = 1  # if the list starts with a model


class CodeRuleCall(NamedTuple):
    """A question as code rules see it.

    Its target list is ``target``, then ``fields``, then ``elements_after_fields``.
    """

    action: object
    config: ModelConfig | None
    target: tuple[object, ...]
    fields: AskedFields = ()
    elements_after_fields: tuple[object, ...] = ()
    uses_stored_rows: bool = False  # rules get the stored rows, not the caller's instances
    # Set if ``config`` is a child model, asked for its denies on behalf of this other model.
    checked_as: ModelConfig | None = None


@dataclass(frozen=True)
class QueryRuleOrigin(Origin):
    """The origin of a rule that reaches the rows of a ``Q``."""

    rule: CodeRule
    test: Q


def code_rules_for_target(
    context: AccessorContext, call: CodeRuleCall, row_key: Key | None = None
) -> list[Rule]:
    """The code rules that hold. ``row_key`` is the key of the target's object, if it is stored."""
    rules = []
    with under_way((context.accessor, call)):
        for match, takes_fields in _matches_for_target(context, call):
            rules += _ask(context, call, match, takes_fields, row_key)
    return rules


def code_rules_for_set(context: AccessorContext, call: CodeRuleCall, position: int) -> list[Rule]:
    """The code rules that hold, of those that read as far as the set at ``position``."""
    rules = []
    with under_way((context.accessor, call)):
        for match, takes_fields in _matches_for_target(context, call):
            if match.reads_as_far_as(position):
                rules += _ask(context, call, match, takes_fields, row_key=None)
    return rules


def code_denies_for_child_set(
    context: AccessorContext, call: CodeRuleCall, child_call: CodeRuleCall
) -> list[Rule]:
    """The denies that hold for those members of a set that are rows of one child model.

    A rule that has been asked about the whole set is not asked again about a part of it.
    """
    already_asked = [match.rule for match, _takes_fields in _matches_for_target(context, call)]
    rules = []
    with under_way((context.accessor, call)):
        for match, takes_fields in _matches_for_target(context, child_call):
            if reads_the_object(match) and match.rule not in already_asked:
                rules += _ask(context, child_call, match, takes_fields, row_key=None)
    return rules


def code_rules_for_model(context: AccessorContext, call: CodeRuleCall) -> list[Rule]:
    """For a model as a whole: its own rules, and each deny that could reach one of its rows."""
    rules = code_rules_for_target(context, call)
    with under_way((context.accessor, call)):
        for match, _takes_fields in _matches_for_rows(context, call):
            code_rule = match.rule
            if not code_rule.deny or not reads_the_object(match):
                continue
            if (
                code_rule.is_query_rule
                and query_rule_filter(context, code_rule, call.action) is None
            ):
                continue  # it denies this accessor nothing
            rules.append(_as_rule(code_rule))
    return rules


def code_rules_for_list(
    context: AccessorContext, call: CodeRuleCall, optimistic: bool = False
) -> list[Rule]:
    """The code rules for a list of a model's rows. Raises ``NotListable`` if SQL cannot ask one.

    If ``optimistic``, a function that looks at the object is taken to allow, and never to deny.
    """
    rules = []
    for match, _takes_fields in _matches_for_rows(context, call):
        code_rule = match.rule
        if code_rule.is_query_rule:
            if call.config is None:
                raise NotListable(f"There is no list: the model of {code_rule} is not registered.")
            row_filter = query_rule_filter(context, code_rule, call.action)
            if row_filter is not None:
                rules.append(_as_rule(code_rule, origin=QueryRuleOrigin(code_rule, row_filter)))
        elif not reads_the_object(match):
            rules += _ask_function(context, call, match)
        elif not optimistic:
            raise NotListable(
                f"There is no list, since {code_rule} looks at the object. Write it as a "
                "query_rule, limit its actions, or check the objects with can_each()."
            )
        elif not code_rule.deny:
            rules.append(_as_rule(code_rule))
    return rules


def has_code_rules_for_rows(context: AccessorContext, call: CodeRuleCall) -> bool:
    """Would any code rule be asked about the rows of the model that the target starts with?"""
    return bool(list(_matches_for_rows(context, call)))


def is_reentrant_or_raise(context: AccessorContext, call: CodeRuleCall) -> bool:
    """Is a code rule asking this question while the same question is being decided?

    Raises RecursionError if a deny rule is asking.
    """
    return is_under_way_or_raise((context.accessor, call), call.action)


def reads_the_object(match: Match) -> bool:
    """In a target list that starts with a model, does the rule read past that model?"""
    return match.reads_as_far_as(_OBJECT_POSITION)


def matching_code_rules(
    accessor: ArgumentType, call: CodeRuleCall, target: Sequence[ArgumentType]
) -> Iterator[tuple[Match, bool]]:
    """The rules to ask about a target of these types, each with whether it takes the fields."""
    has_fields = _has_fields_element(call, target)
    fields_position = len(target)
    element_types = list(target)
    if has_fields:
        element_types.append(_FIELDS_TYPE)
    element_types += [argument_type_of(element) for element in call.elements_after_fields]

    for match in rules_accepting(accessor, argument_type_of(call.action), tuple(element_types)):
        takes_fields = has_fields and match.reads_as_far_as(fields_position)
        # A check that names no field is about all of them. A deny of one field is enough to refuse
        # it, so denies are asked. An allow of some fields cannot permit it, so allows are not.
        if takes_fields and not call.fields and not match.rule.deny:
            continue
        if call.checked_as is not None and not _is_added_by_child(match, call, call.checked_as):
            continue
        if match.rule.covers_action(call.action, call.config, bool(target)):
            yield match, takes_fields


def _is_added_by_child(match: Match, call: CodeRuleCall, checked_as: ModelConfig) -> bool:
    """Is this a deny that may say something new when it is asked about the child?"""
    code_rule = match.rule
    if not code_rule.deny:
        return False
    if not code_rule.covers_action(call.action, checked_as):
        return True  # it names the child's own permission
    if code_rule.is_query_rule:
        return code_rule.model not in checked_as.lineage
    # A function that takes any bill can still tell a secret bill by its class.
    return match.reads_as_far_as(_FIRST_POSITION)


@lru_cache(maxsize=4096)
def has_code_rules_for_row(
    accessor_class: type, action: str, config: ModelConfig, row_class: type
) -> bool:
    """Would any code rule be asked about one such row, in a check that names no fields?"""
    call = CodeRuleCall(action, config, ())
    target = [argument_type_of(config.model), ArgumentType(row_class)]
    matches = list(matching_code_rules(ArgumentType(accessor_class), call, target))
    return bool(matches)


registry_listeners.append(has_code_rules_for_row.cache_clear)


def _has_fields_element(call: CodeRuleCall, target: Sequence[ArgumentType]) -> bool:
    if call.fields is not ANY_FIELD and call.fields:
        return True
    # Viewing, adding or changing is about the fields even when the check names none.
    if call.config is None or not target or call.elements_after_fields:
        return False
    return isinstance(call.action, str) and call.action in FIELD_ACTIONS


def _matches_for_target(
    context: AccessorContext, call: CodeRuleCall
) -> Iterator[tuple[Match, bool]]:
    target = [argument_type_of(element) for element in call.target]
    return matching_code_rules(argument_type_of(context.accessor), call, target)


def _matches_for_rows(context: AccessorContext, call: CodeRuleCall) -> Iterator[tuple[Match, bool]]:
    """The rules that would be asked about each row of the model that the target starts with."""
    model = cast(type, call.target[0])
    target = [argument_type_of(model), ArgumentType(model)]
    return matching_code_rules(argument_type_of(context.accessor), call, target)


def _ask(
    context: AccessorContext,
    call: CodeRuleCall,
    match: Match,
    takes_fields: bool,
    row_key: Key | None,
) -> list[Rule]:
    """Ask one code rule. Gives a ``Rule`` if it holds, and nothing if it does not."""
    code_rule = match.rule
    if not code_rule.is_query_rule:
        if takes_fields:
            return _ask_function_about_fields(context, call, match)
        return _ask_function(context, call, match)

    if row_key is not None:
        holds = bool(keys_matching_query_rule(context, code_rule, call.action, [row_key]))
    else:
        # SQL cannot test a row that is not stored, so an allow does not hold and a deny does.
        holds = code_rule.deny and query_rule_filter(context, code_rule, call.action) is not None
    return [_as_rule(code_rule)] if holds else []


def _ask_function(context: AccessorContext, call: CodeRuleCall, match: Match) -> list[Rule]:
    target = _target_to_pass(context, call, match)
    if _says_yes(context, call, match, target, _named_fields(call)):
        return [_as_rule(match.rule)]
    return []


def _ask_function_about_fields(
    context: AccessorContext, call: CodeRuleCall, match: Match
) -> list[Rule]:
    """Gives a rule that is limited to the fields that the function says yes to."""
    target = _target_to_pass(context, call, match)
    names = _named_fields(call)
    if not names and call.config is not None:
        names = tuple(dict.fromkeys(call.config.field_names.values()))

    # Ask about the fields together, and failing that one by one.
    if call.fields is not ANY_FIELD:
        if _says_yes(context, call, match, target, names):
            return [_as_rule(match.rule, names)]
        if len(names) <= 1:
            return []
    accepted = [name for name in names if _says_yes(context, call, match, target, [name])]
    return [_as_rule(match.rule, accepted)] if accepted else []


def _named_fields(call: CodeRuleCall) -> tuple[str, ...]:
    return () if call.fields is ANY_FIELD else call.fields


def _says_yes(
    context: AccessorContext,
    call: CodeRuleCall,
    match: Match,
    target: Sequence[object],
    field_names: Sequence[str],
) -> bool:
    elements = list(target)
    if field_names:
        elements.append(Fields(*field_names))
    elements += call.elements_after_fields
    return run_rule(context, match.rule, call.action, elements[match.start : match.stop])


def _target_to_pass(context: AccessorContext, call: CodeRuleCall, match: Match) -> Sequence[object]:
    """A saved object is checked by its stored row, which is read only if the rule will see it."""
    if call.target and isinstance(call.target[0], type):
        reads_objects = reads_the_object(match)
    else:
        reads_objects = match.reads_as_far_as(_FIRST_POSITION)
    if call.uses_stored_rows and reads_objects:
        return [_as_stored(context, element) for element in call.target]
    return call.target


def _as_stored(context: AccessorContext, element: object) -> object:
    if isinstance(element, TargetSet):
        return TargetSet(_as_stored(context, member) for member in element)
    if not isinstance(element, Model):
        return element
    config = get_model_config(element.__class__)
    key = key_or_none(config, element.pk) if config else None
    if key is None or not is_beside_policy(element, context.snapshot.location):
        return element
    return stored_rows(context.snapshot, element.__class__, [key]).get(key, element)


def _as_rule(code_rule: CodeRule, fields: Sequence[str] = (), origin: Origin | None = None) -> Rule:
    """A code rule that holds, in the form that precedence weighs: at ROOT, with priority 0."""
    return Rule(
        EVERYBODY,
        frozenset(),
        ON_EVERYTHING,
        deny=code_rule.deny,
        fields=frozenset(fields),
        origin=origin or code_rule,
    )
