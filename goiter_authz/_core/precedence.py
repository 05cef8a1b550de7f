"""TODO."""

from collections.abc import Iterable, Sequence
from itertools import groupby
from operator import attrgetter

from goiter_authz._core.constants import ANY_FIELD
from goiter_authz._core.registry import ModelConfig
from goiter_authz._core.rule import AskedFields, Rule

_rank = attrgetter("rank")


def rules_per_field(
    rules: Sequence[Rule], fields: AskedFields, config: ModelConfig | None
) -> list[Sequence[Rule]]:
    """The rules that count for each asked field. Fields that share their rules appear once."""
    if not any(rule.fields for rule in rules):
        return [rules]
    if fields is ANY_FIELD:
        fields = tuple(config.field_names.values()) if config else ()
    if not fields:
        return [[rule for rule in rules if rule.deny or not rule.fields]]
    return list(
        dict.fromkeys(
            tuple(rule for rule in rules if not rule.fields or name in rule.fields)
            for name in fields
        )
    )


def deciding_rule(
    rules: Sequence[Rule], fields: AskedFields, config: ModelConfig | None
) -> Rule | None:
    """Of rules that all apply, the one that decides. None is a refusal."""
    winners = [
        max(each, key=_rank, default=None) for each in rules_per_field(rules, fields, config)
    ]
    if len(winners) == 1:
        return winners[0]
    return max(winners, key=is_allow) if fields is ANY_FIELD else min(winners, key=is_allow)


def is_allow(rule: Rule | None) -> bool:
    return rule is not None and not rule.deny


def precedence_tiers(rules: Iterable[Rule]) -> list[tuple[bool, list[Rule]]]:
    """Runs of allows (True) and denies (False), strongest first, down to the last allow."""
    runs = groupby(sorted(rules, key=_rank, reverse=True), key=is_allow)
    found = [(allowed, list(run)) for allowed, run in runs]
    return found if not found or found[-1][0] else found[:-1]
