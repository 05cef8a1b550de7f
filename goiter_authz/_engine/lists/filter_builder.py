"""Chooses the SQL for a list. Lists of objects, of scopes and of users are all built here.

The rules are sorted into precedence tiers: runs of allows and runs of denies, strongest first. A
row is permitted if the strongest tier that reaches it is a tier of allows. ``_filter_for_tiers``
chooses the form of the whole filter. Each part of it is either an index lookup or a row test.

A tier's rows are a list of ``RowFilter``s, any of which may match. So an empty list is no rows,
while a list that holds an empty ``RowFilter()`` is every row.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from functools import reduce
from operator import and_, or_
from typing import NamedTuple, Protocol

from django.db.models import BooleanField, Case, Model, Q, QuerySet, Value, When

from goiter_authz._core.constants import ANY_FIELD
from goiter_authz._core.model_config import ModelConfig
from goiter_authz._core.precedence import precedence_tiers, rules_per_field
from goiter_authz._core.rule import AskedFields, Rule
from goiter_authz._engine.rules.conditions import ConditionEvaluator
from goiter_authz._sql.builder import KeySet
from goiter_authz._sql.filters import ALL_ROWS, NO_ROWS, RowFilter, any_of
from goiter_authz._sql.key_sets import FromQuery, UnionOf
from goiter_authz._sql.key_subquery import pk_in

# A RowFilter with no key set and no test leaves no row out.
WHOLE_TABLE = RowFilter()


class RowFinder(Protocol):
    """Knows which rows of the listed table a rule reaches. Each kind of list has its own."""

    def rows_reached_by(self, rules: list[Rule]) -> list[RowFilter]:
        """The rules are all allows or all denies. A row is reached if any filter matches it."""


@dataclass(slots=True)
class ConditionalFinder:
    """Narrows what another finder finds to the rows for which the rules' conditions hold."""

    finder: RowFinder
    conditions: ConditionEvaluator

    def rows_reached_by(self, rules: list[Rule]) -> list[RowFilter]:
        # Rules with the same conditions share one test, which keeps the statement small.
        rules_by_conditions: dict[str, list[Rule]] = defaultdict(list)
        for rule in rules:
            rules_by_conditions[rule.conditions].append(rule)

        unconditional_rules = []
        narrowed_filters = []
        for similar_rules in rules_by_conditions.values():
            outcome = self.conditions.evaluate(similar_rules[0])
            if outcome is False:
                continue
            if outcome is True:
                unconditional_rules += similar_rules
                continue
            for row_filter in self.finder.rows_reached_by(similar_rules):
                narrowed_filters.append(_with_test(row_filter, outcome))
        return self.finder.rows_reached_by(unconditional_rules) + narrowed_filters


def _with_test(row_filter: RowFilter, test: Q) -> RowFilter:
    if row_filter.test is None:
        return RowFilter(row_filter.keys, test)
    return RowFilter(row_filter.keys, row_filter.test & test)


class _Tier(NamedTuple):
    """The rows that one run of allows, or one run of denies, reaches."""

    allows: bool
    row_filters: list[RowFilter]


def precedence_filter(
    model: type[Model],
    config: ModelConfig | None,
    rules: Sequence[Rule],
    fields: AskedFields,
    finder: RowFinder,
    now: datetime,
) -> Q:
    """The rows of ``model`` for which a check's ``deciding_rule`` would pick an allow.

    ``config`` is the model that the rules and ``fields`` are about. It differs from ``model`` in a
    list of users or of scopes.
    """
    filter_per_field = []
    for field_rules in rules_per_field(rules, fields, config):
        tiers = []
        for allows, tier_rules in precedence_tiers(field_rules):
            tiers.append(_Tier(allows, finder.rows_reached_by(tier_rules)))
        filter_per_field.append(_filter_for_tiers(model, tiers, now))

    if fields is ANY_FIELD:
        return reduce(or_, filter_per_field)  # one permitted field is enough
    return reduce(and_, filter_per_field)  # every named field must be permitted


def _filter_for_tiers(model: type[Model], all_tiers: Sequence[_Tier], now: datetime) -> Q:
    """The rows whose strongest tier allows. The filter takes one of three forms."""
    tiers = _tiers_that_matter(all_tiers)

    # 1. Nothing allows. Django sends no query at all.
    if not tiers:
        return NO_ROWS

    # 2. Only allows, so their order makes no difference:
    #
    #        WHERE <some allow reaches the row>
    allow_filters = []
    for tier in tiers:
        if tier.allows:
            allow_filters += tier.row_filters
    reached_by_an_allow = _as_index_lookup(model, allow_filters, now)
    if all(tier.allows for tier in tiers):
        return reached_by_an_allow

    # 3. A deny outranks some allow:
    #
    #        WHERE <some allow reaches the row>
    #          AND CASE WHEN <tier 1 reaches the row> THEN false
    #                   WHEN <tier 2 reaches the row> THEN true
    #                   ...
    #                   ELSE true END
    #
    # The first line lets indexes find the candidates, and CASE then tests only those. The last
    # tier needs no WHEN: it allows, and a candidate that no other tier reaches must be in it.
    # CASE is used rather than NOT so that a test that meets a null does not match, as in Python.
    branches = []
    for tier in tiers[:-1]:
        branches.append(When(_as_row_test(tier.row_filters, now), then=Value(tier.allows)))
    strongest_tier_allows = Case(*branches, default=Value(True), output_field=BooleanField())
    return reached_by_an_allow & Q(strongest_tier_allows)


def _tiers_that_matter(all_tiers: Sequence[_Tier]) -> list[_Tier]:
    """Drop the tiers that cannot change an answer. The last one that is left allows."""
    tiers = []
    for tier in all_tiers:
        if tier.row_filters:
            tiers.append(tier)
        if WHOLE_TABLE in tier.row_filters:
            break  # no row is left for a weaker tier to decide

    # A deny with no allow below it refuses only what is refused by default.
    while tiers and not tiers[-1].allows:
        tiers.pop()
    return tiers


def _as_index_lookup(model: type[Model], row_filters: list[RowFilter], now: datetime) -> Q:
    """The rows that match any of the filters, in a form that lets indexes find them."""
    # A filter with no key set has to be tried on every row, so the table is read through anyway.
    if any(row_filter.keys is None for row_filter in row_filters):
        return _as_row_test(row_filters, now)

    # One filter:
    #
    #     id IN (<keys>) AND <test>
    if len(row_filters) == 1:
        return _as_q(row_filters[0], now)

    # Several filters:
    #
    #     id IN (<keys 1> UNION SELECT id FROM table WHERE id IN (<keys 2>) AND <test 2> ...)
    #
    # An OR of subqueries would have the database read the whole table. With one union, it looks
    # up just those keys.
    key_sets = [as_key_set(model, row_filter, now) for row_filter in row_filters]
    return pk_in(UnionOf(key_sets), now)


def _as_row_test(row_filters: list[RowFilter], now: datetime) -> Q:
    """The same rows as ``_as_index_lookup``, in a form for rows that are being read anyway."""
    if WHOLE_TABLE in row_filters:
        return ALL_ROWS

    # The row is at hand, so each test reads it directly. Bare key sets share one subquery:
    #
    #     <test 1> OR (id IN (<keys 2>) AND <test 2>) OR id IN (<keys 3> UNION <keys 4>)
    alternatives = []
    bare_key_sets = []
    for row_filter in row_filters:
        if row_filter.test is not None:
            alternatives.append(_as_q(row_filter, now))
        elif row_filter.keys is not None:
            bare_key_sets.append(row_filter.keys)
    if bare_key_sets:
        alternatives.append(pk_in(UnionOf(bare_key_sets), now))
    return any_of(alternatives)


def _as_q(row_filter: RowFilter, now: datetime) -> Q:
    rows = ALL_ROWS
    if row_filter.keys is not None:
        rows = pk_in(row_filter.keys, now)
    if row_filter.test is not None:
        return rows & row_filter.test
    return rows


def as_key_set(model: type[Model], row_filter: RowFilter, now: datetime) -> KeySet:
    """The keys that a filter matches. A bare key set needs no look at the model's table."""
    if row_filter.keys is not None and row_filter.test is None:
        return row_filter.keys
    return select_matching_rows(model, row_filter, now)


def select_matching_rows(model: type[Model], row_filter: RowFilter, now: datetime) -> KeySet:
    """``SELECT id FROM <model> WHERE <the filter>``"""
    matching_rows: QuerySet[Model] = QuerySet(model).filter(_as_q(row_filter, now))
    return FromQuery(matching_rows.values("pk").order_by().query)
