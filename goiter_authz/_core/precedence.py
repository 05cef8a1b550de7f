"""Precedence: when several rules apply, which one decides.

1. The rule with the highest priority decides.
2. At equal priority, a deny beats an allow.
3. If no rule applies, the answer is no.

Nothing else counts. A rule on one object is no stronger than a rule on the whole model, and a rule
for one user is no stronger than a rule for a group.

Where rules are limited to some fields, each field is decided by itself in this way. A check that
names fields needs all of them to be allowed, and a check for ``ANY_FIELD`` needs one.

Checks use ``deciding_rule()``. Lists use ``precedence_tiers()`` to say the same thing in SQL.
"""

from collections.abc import Iterable, Sequence
from itertools import groupby

from goiter_authz._core.constants import ANY_FIELD
from goiter_authz._core.model_config import ModelConfig
from goiter_authz._core.rule import AskedFields, Rule


def rank(rule: Rule) -> tuple[int, bool]:
    """The rule with the greater rank wins: by priority, then a deny (True) over an allow."""
    return rule.priority, rule.deny


def is_allow(rule: Rule | None) -> bool:
    """Whether a deciding rule means yes. None, for "no rule applies", means no."""
    return rule is not None and not rule.deny


def strongest_rule(rules: Iterable[Rule]) -> Rule | None:
    return max(rules, key=rank, default=None)


def deciding_rule(
    rules: Sequence[Rule], fields: AskedFields, config: ModelConfig | None
) -> Rule | None:
    """Return the rule that decides a check, given all the rules that apply to it.

    Pass the result to ``is_allow()`` for the answer. It is None if the check is refused for want
    of a rule.
    """
    field_rule_sets = rules_per_field(rules, fields, config)
    if len(field_rule_sets) == 1:
        return strongest_rule(field_rule_sets[0])

    winners = [strongest_rule(field_rules) for field_rules in field_rule_sets]
    if fields is ANY_FIELD:
        # One allowed field is enough.
        for winner in winners:
            if is_allow(winner):
                return winner
    else:
        # One refused field refuses the whole check.
        for winner in winners:
            if not is_allow(winner):
                return winner
    # Every field has the same answer, so any of the winners explains it.
    return winners[0]


def rules_per_field(
    rules: Sequence[Rule], fields: AskedFields, config: ModelConfig | None
) -> list[Sequence[Rule]]:
    """Return, for each field that a check asks about, the rules that count for that field.

    Fields that have the same rules share one entry, and there is always at least one entry.
    """
    if not any(rule.fields for rule in rules):
        return [rules]

    if fields is ANY_FIELD:
        fields = tuple(config.field_names.values()) if config else ()
    if not fields:
        # Naming no field means all of them, so that code that knows nothing of fields never leaks
        # one. An allow of some fields is not enough, and a deny of any field counts.
        return [[rule for rule in rules if rule.deny or not rule.fields]]

    field_rule_sets = []
    for name in fields:
        field_rules = tuple(rule for rule in rules if not rule.fields or name in rule.fields)
        field_rule_sets.append(field_rules)
    return list(dict.fromkeys(field_rule_sets))


def precedence_tiers(rules: Iterable[Rule]) -> list[tuple[bool, list[Rule]]]:
    """Sort rules into alternating tiers of allows and denies, strongest first.

    Each tier is ``(allowed, rules)``. The first tier with a rule that applies to a row decides for
    that row. For example, with priorities in brackets::

        deny(9), allow(5), allow(1), deny(0)  ->  [(False, [deny(9)]), (True, [allow(5), allow(1)])]
    """
    strongest_first = sorted(rules, key=rank, reverse=True)
    tiers = [(allowed, list(tier)) for allowed, tier in groupby(strongest_first, key=is_allow)]
    if strongest_first and strongest_first[-1].deny:
        # Denies below the last allow change nothing: the answer without them is no as well.
        tiers.pop()
    return tiers
