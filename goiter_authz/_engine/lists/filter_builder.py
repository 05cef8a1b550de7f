"""Turns ranked rules into one filter. Lists of objects and of users are both made here."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from datetime import datetime
from functools import reduce
from operator import and_, or_

from django.db.models import BooleanField, Case, Model, Q, QuerySet, Value, When

from goiter_authz._core.constants import ANY_FIELD
from goiter_authz._core.precedence import precedence_tiers, rules_per_field
from goiter_authz._core.registry import ModelConfig
from goiter_authz._core.rule import AskedFields, Rule
from goiter_authz._sql.filters import ALL_ROWS, NO_ROWS, RowFilter, any_of
from goiter_authz._sql.key_sets import FromQuery, UnionOf
from goiter_authz._sql.key_subquery import pk_in


def narrow_by_conditions(
    rules: list[Rule],
    outcome: Callable[[Rule], bool | Q],
    reaches: Callable[[list[Rule]], list[RowFilter]],
) -> list[RowFilter]:
    """The reaches of rules of one effect, each narrowed by its conditions."""
    alike: dict[str, list[Rule]] = defaultdict(list)
    for rule in rules:
        alike[rule.conditions].append(rule)
    plain, found = [], []
    for group in alike.values():
        test = outcome(group[0])
        if test is True:
            plain += group
        elif test is not False:
            found += [RowFilter(k, test if t is None else t & test) for k, t in reaches(group)]
    return reaches(plain) + found


def precedence_filter(
    model: type[Model],
    config: ModelConfig | None,
    rules: Sequence[Rule],
    fields: AskedFields,
    reaches: Callable[[list[Rule]], list[RowFilter]],
    now: datetime,
) -> Q:
    """The rows for which ``deciding`` would pick an allow, given which rows rules reach."""
    filters = [
        _first_band_allows(
            model, [(allowed, reaches(run)) for allowed, run in precedence_tiers(each)], now
        )
        for each in rules_per_field(rules, fields, config)
    ]
    return reduce(or_ if fields is ANY_FIELD else and_, filters)


def _first_band_allows(
    model: type[Model], ranked: Sequence[tuple[bool, list[RowFilter]]], now: datetime
) -> Q:
    live = []
    for allowed, reaches in ranked:
        if reaches:
            live.append((allowed, reaches))
        if RowFilter() in reaches:
            break  # it takes in every row, so nothing below it counts
    while live and not live[-1][0]:
        live.pop()
    if not live:
        return NO_ROWS
    candidates = _any(model, [each for allowed, run in live if allowed for each in run], now)
    if all(allowed for allowed, _ in live):
        return candidates
    # CASE, not NOT: a test that meets a null then does not match, as in Python.
    cases = [When(_either(run, now), then=Value(allowed)) for allowed, run in live[:-1]]
    return candidates & Q(Case(*cases, default=Value(True), output_field=BooleanField()))


def _test(reach: RowFilter, now: datetime) -> Q:
    keys = pk_in(reach.keys, now) if reach.keys else ALL_ROWS
    return keys if reach.test is None else keys & reach.test


def _any(model: type[Model], reaches: list[RowFilter], now: datetime) -> Q:
    """The rows that some reach takes in, in a form that indexes can find."""
    if any(reach.keys is None for reach in reaches):
        return _either(reaches, now)  # the table must be read through in any case
    if len(reaches) == 1:
        return _test(reaches[0], now)
    sets = [
        reach.keys
        if reach.keys and reach.test is None
        else FromQuery(QuerySet(model).filter(_test(reach, now)).values("pk").order_by().query)
        for reach in reaches
    ]
    return _test(RowFilter(UnionOf(sets)), now)


def _either(reaches: list[RowFilter], now: datetime) -> Q:
    """The same rows, in a form for testing rows that are already found."""
    if RowFilter() in reaches:
        return ALL_ROWS
    tests = [_test(reach, now) for reach in reaches if reach.test is not None]
    if sets := [reach.keys for reach in reaches if reach.keys and reach.test is None]:
        tests.append(_test(RowFilter(UnionOf(sets)), now))
    return any_of(tests)
