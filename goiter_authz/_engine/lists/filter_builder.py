"""Turns ranked rules into one filter. Lists of objects and of users are both made here."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from datetime import datetime
from functools import partial, reduce
from operator import and_, or_
from typing import NamedTuple

from django.db.models import BooleanField, Case, ExpressionWrapper, Model, Q, QuerySet, Value, When

from goiter_authz._core.constants import ANY_FIELD
from goiter_authz._core.registry import Entry
from goiter_authz._core.rule import AskedFields, Rule, bands, per_field
from goiter_authz._sql.builder import KeySet
from goiter_authz._sql.key_subquery import Keys, compiled, union

NOTHING = Q(pk__in=[])
ALL_ROWS = ~NOTHING


class Reach(NamedTuple):
    """The rows that are in a key set and pass a test. Either may be left out."""

    keys: KeySet | None = None
    test: Q | None = None


def conditional(
    rules: list[Rule],
    outcome: Callable[[Rule], bool | Q],
    reaches: Callable[[list[Rule]], list[Reach]],
) -> list[Reach]:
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
            found += [Reach(k, test if t is None else t & test) for k, t in reaches(group)]
    return reaches(plain) + found


def precedence_filter(
    model: type[Model],
    entry: Entry | None,
    rules: Sequence[Rule],
    fields: AskedFields,
    reaches: Callable[[list[Rule]], list[Reach]],
    now: datetime,
) -> Q:
    """The rows for which ``deciding`` would pick an allow, given which rows rules reach."""
    filters = [
        _first_band_allows(model, [(allowed, reaches(run)) for allowed, run in bands(each)], now)
        for each in per_field(rules, fields, entry)
    ]
    return reduce(or_ if fields is ANY_FIELD else and_, filters)


def _first_band_allows(
    model: type[Model], ranked: Sequence[tuple[bool, list[Reach]]], now: datetime
) -> Q:
    live = []
    for allowed, reaches in ranked:
        if reaches:
            live.append((allowed, reaches))
        if Reach() in reaches:
            break  # it takes in every row, so nothing below it counts
    while live and not live[-1][0]:
        live.pop()
    if not live:
        return NOTHING
    candidates = _any(model, [each for allowed, run in live if allowed for each in run], now)
    if all(allowed for allowed, _ in live):
        return candidates
    # CASE, not NOT: a test that meets a null then does not match, as in Python.
    cases = [When(_either(run, now), then=Value(allowed)) for allowed, run in live[:-1]]
    return candidates & Q(Case(*cases, default=Value(True), output_field=BooleanField()))


def _test(reach: Reach, now: datetime) -> Q:
    keys = Q(pk__in=Keys(reach.keys, now)) if reach.keys else ALL_ROWS
    return keys if reach.test is None else keys & reach.test


def _any(model: type[Model], reaches: list[Reach], now: datetime) -> Q:
    """The rows that some reach takes in, in a form that indexes can find."""
    if any(reach.keys is None for reach in reaches):
        return _either(reaches, now)  # the table must be read through in any case
    if len(reaches) == 1:
        return _test(reaches[0], now)
    sets = [
        reach.keys
        if reach.keys and reach.test is None
        else partial(
            compiled, QuerySet(model).filter(_test(reach, now)).values("pk").order_by().query
        )
        for reach in reaches
    ]
    return _test(Reach(partial(union, sets)), now)


def _either(reaches: list[Reach], now: datetime) -> Q:
    """The same rows, in a form for testing rows that are already found."""
    if Reach() in reaches:
        return ALL_ROWS
    tests = [_test(reach, now) for reach in reaches if reach.test is not None]
    if sets := [reach.keys for reach in reaches if reach.keys and reach.test is None]:
        tests.append(_test(Reach(partial(union, sets)), now))
    return any_of(tests)


def any_of(tests: Sequence[Q]) -> Q:
    while len(tests) > 100:  # SQLite takes expressions at most 1,000 deep
        groups = (any_of(tests[at : at + 100]) for at in range(0, len(tests), 100))
        tests = [Q(ExpressionWrapper(group, output_field=BooleanField())) for group in groups]
    return Q(*tests, _connector=Q.OR) if tests else NOTHING
