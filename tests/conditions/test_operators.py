"""The operators on text, sets, networks, related rows and the clock."""

import json
import math
import warnings
from datetime import UTC, datetime, timedelta

import jsonschema
import pytest
from django.db import connection
from django.utils import timezone

from goiter_authz import authz
from goiter_authz.authz import ROOT, PolicyWarning
from tests.conditions.asking import FAILS, HOLDS, UNKNOWN, matching, outcomes
from tests.helpers import RULE_FILE_SCHEMA, manage, refused
from tests.plans.models import Feature, Plan, Subscription


def plans_named(*names):
    return [Plan.objects.create(name=name, network=name) for name in names]


def any_of(path, *conditions):
    return {"any": {"path": path, "conditions": list(conditions)}}


def test_an_affix_is_exact_text(ann):
    names = ["a%b", "a_b", "axb", "A%B", "á%b", "a%b ", "a\\b", "a", "", "😀b"]
    plans = plans_named(*names)
    for operator, holds in ("starts_with", str.startswith), ("ends_with", str.endswith):
        for text in ("a%", "a_", "%b", "_b", "b ", "a\\", "a%b", "a%b  ", "😀"):
            expected = [name for name in names if holds(name, text)]
            assert matching(ann, plans, {operator: {"resource::name": [text]}}) == expected
            with authz.use_context(word=text):
                found = matching(ann, plans, {operator: {"context::word": ["resource::name"]}})
            assert found == [name for name in names if holds(text, name)]


def test_contains_all_needs_every_value(ann):
    plans = plans_named("none", "a", "aa", "ab", "Ab", "abc", "aA")
    for plan in plans[1:]:
        Feature.objects.bulk_create(Feature(plan=plan, name=letter) for letter in plan.name)
    for plan in plans:
        Subscription.objects.bulk_create(Subscription(plan=plan, user=ann, role=r) for r in "ab")

    features = "resource::features::name"
    for roles in ("user::subscriptions::role", "resource::subscriptions::role"):
        assert matching(ann, plans, {"contains_all": {features: [roles]}}) == ["ab", "abc"]
        within = matching(ann, plans, {"contains_all": {roles: [features]}})
        assert within == ["none", "a", "aa", "ab"]


@pytest.mark.parametrize("order", ["aA", "Aa"])
def test_related_texts_that_look_alike_are_compared_one_by_one(ann, order):
    plan = Plan.objects.create(name="plan", data=["a"])
    Subscription.objects.create(plan=plan, user=ann, role="a", data=["a"])
    Feature.objects.bulk_create(Feature(plan=plan, name=letter) for letter in order)
    for other in ("subscriptions::role", "subscriptions::data", "data"):
        path = f"resource::{other}"
        for condition in (
            {"equal": {path: ["resource::features::name"]}},
            {"equal": {"resource::features::name": [path]}},
            any_of("resource::features", {"equal": {path: ["item::name"]}}),
            any_of("resource::features", {"not_equal": {path: ["item::name"]}}),
        ):
            assert matching(ann, [plan], condition) == ["plan"]


@pytest.mark.parametrize(
    ("address", "expected"),
    [
        ("10.1.2.3", ["10.0.0.0/8", "10.1.2.3", "::ffff:10.1.0.0/112", "0.0.0.0/0"]),
        ("::FFFF:a01:203", ["10.0.0.0/8", "10.1.2.3", "::ffff:10.1.0.0/112", "0.0.0.0/0"]),
        ("11.0.0.0", ["0.0.0.0/0"]),
        ("2001:DB8:0::1", ["2001:db8::/32", "2001:DB8::/48", "::/0"]),
        ("fe80::1%eth0", ["fe80::/10", "::/0"]),
    ],
)
def test_a_network_means_the_same_in_a_column_and_as_a_literal(ann, address, expected):
    networks = ["10.0.0.0/8", "10.1.2.3", "10.1.3.0/24", "::ffff:10.1.0.0/112", "0.0.0.0/0"]
    networks += ["2001:db8::/32", "2001:DB8::/48", "fe80::/10", "::/0"]
    plans = plans_named(*networks, "10.%", "")
    with authz.use_context(origin=address):
        in_column = {"in_network": {"context::origin": ["resource::network"]}}
        assert matching(ann, plans, in_column) == expected
        for network in networks:
            literal = {"in_network": {"context::origin": [network]}}
            assert bool(matching(ann, plans[:1], literal)) == (network in expected)


def test_a_column_of_addresses_is_checked_but_not_listed(ann):
    plans = plans_named("10.0.0.1", "11.0.0.1", "nonsense")
    conditions = [{"in_network": {"resource::network": ["10.0.0.0/8"]}}]
    authz.grant(ann, "view", Plan, scope=ROOT, conditions=conditions)
    assert authz.can_each(ann, "view", plans) == [True, False, False]
    with pytest.raises(authz.NotListable, match="resource::network"):
        authz.permitted(ann, "view", Plan)


def test_any_needs_one_row_to_meet_every_condition(ann, make_user):
    mine, split, theirs, _empty = plans = plans_named("mine", "split", "theirs", "empty")
    Subscription.objects.create(plan=mine, user=ann, role="admin")
    Subscription.objects.create(plan=split, user=ann, role="admin", active=False)
    Subscription.objects.create(plan=split, user=ann, role="guest")
    Subscription.objects.create(plan=theirs, user=make_user("bob"), role="admin")
    admin = [{"equal": {"item::role": ["admin"], "item::active": [True]}}]
    for condition in (
        any_of("user::subscriptions", *admin, {"equal": {"item::plan": ["resource"]}}),
        any_of("user::subscriptions", *admin, {"equal": {"item::plan::name": ["resource::name"]}}),
        any_of("resource::subscriptions", *admin, {"equal": {"user": ["item::user"]}}),
    ):
        assert matching(ann, plans, condition) == ["mine"]


def test_any_costs_no_query_a_row(ann, django_assert_max_num_queries):
    plans = plans_named(*map(str, range(20)))
    Subscription.objects.bulk_create(Subscription(plan=p, user=ann, role=p.name) for p in plans)
    inner = {"starts_with": {"item::role": ["1"]}, "equal": {"item::plan": ["resource"]}}
    conditions = [any_of("resource::subscriptions", inner), any_of("user::subscriptions", inner)]
    authz.grant(ann, "view", Plan, scope=ROOT, conditions=conditions)
    with django_assert_max_num_queries(6):
        assert sum(authz.can_each(ann, "view", plans)) == 11


def test_item_is_a_path_only_inside_any(ann):
    plans = plans_named("item", "other")
    Feature.objects.create(plan=plans[1], name="item")
    assert matching(ann, plans, {"equal": {"resource::name": ["item"]}}) == ["item"]
    literal = {"equal": {"item::name": [{"literal": "item"}]}}
    assert matching(ann, plans, any_of("resource::features", literal)) == ["other"]


def test_now_can_be_moved(ann):
    features = [
        Feature.objects.create(name=str(days), released_at=timezone.now() + timedelta(days))
        for days in (-31, -29, 1, 8)
    ]
    recent = {"greater_than": {"resource::released_at": [{"now": "-P30D"}]}}
    soon = {"less_than": {"resource::released_at": [{"now": "P1WT12H"}]}}
    assert matching(ann, features, recent, soon) == ["-29", "1"]


def test_the_time_of_day_and_the_weekday_are_local(ann, monkeypatch):
    monkeypatch.setattr(timezone, "now", lambda: datetime(2030, 1, 6, 23, tzinfo=UTC))  # a Sunday
    morning = {"less_than": {"context::time_of_day": ["09:00"]}}
    monday = {"equal": {"context::weekday": [1]}}
    plans = plans_named("a")
    for condition in (morning, monday):
        assert outcomes(ann, plans, condition) == [FAILS]
        with timezone.override("Asia/Tokyo"):
            assert outcomes(ann, plans, condition) == [HOLDS]
            listed = authz.permitted(ann, "when", Plan)
        with pytest.raises(authz.NotListable, match="time zone"):
            list(listed)


@pytest.mark.parametrize(
    "condition",
    [
        {"equal": {"context::flag": [True]}},
        {"not_equal": {"context::flag": [True]}},
        {"exists": {"context::flag": [True]}},
        {"exists": {"context::flag": [False]}},
        {"in_network": {"context::origin": ["resource::network"]}},
        any_of("resource::features", {"equal": {"item::limit": ["context::count"]}}),
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:.*cannot test for a missing value")
def test_a_missing_value_skips_an_allow_and_applies_a_deny(ann, condition):
    assert outcomes(ann, plans_named("a"), condition) == [UNKNOWN]
    assert not authz.can_any(ann, "when", Plan)


def test_a_deny_with_a_missing_value_is_still_limited_by_its_other_conditions(ann):
    conditions = {"equal": {"context::flag": [False], "resource::name": ["secret"]}}
    assert outcomes(ann, plans_named("secret", "open"), conditions) == [UNKNOWN, FAILS]


@pytest.mark.parametrize(
    ("condition", "words"),
    [
        ({"equal": {"context::flg": [True]}}, "Did you mean 'flag'"),
        ({"equal": {"context::flag": ["resource::name"]}}, "is true or false, but"),
        ({"equal": {"context::weekday": [0]}}, "from 1, for Monday"),
        ({"equal": {"context::origin": ["10.0.0.0/8"]}}, "is not an IP address"),
        ({"in_network": {"context::origin": ["10.0.0.1/8"]}}, "Write 10.0.0.0/8"),
        ({"in_network": {"context::origin": ["usr::network"]}}, "is not a network"),
        ({"in_network": {"context::origin": [10]}}, "is not a network"),
        ({"in_network": {"context::count": ["10.0.0.0/8"]}}, "needs an IP address"),
        ({"in_network": {"context::origin": ["resource::pk"]}}, "a network is text"),
        ({"starts_with": {"resource::pk": [1]}}, "it compares text"),
        ({"contains_all": {"resource::name": []}}, "would always hold"),
        ({"less_than": {"context::deadline": [{"now": "-P1M"}]}}, "whose length varies"),
        ({"less_than": {"context::deadline": [{"now": 30}]}}, "is not a duration"),
        ({"less_than": {"context::deadline": [{"now": "P"}]}}, "is not a duration"),
        ({"less_than": {"context::deadline": [{"now": "P99999D"}]}}, "at most 36,525 days"),
        ({"equal": {"resource::name": [{"now": "P1D"}]}}, "is text, but"),
        ({"equal": {"item::name": ["a"]}}, "inside an 'any'"),
        ({"any": {"path": "resource::features"}}, "'path' and 'conditions'"),
        (any_of("resource::features"), "needs a condition"),
        (any_of("resource::name", {"exists": {"item": [True]}}), "end at a relation"),
        (any_of("resource::data::a", {"exists": {"item": [True]}}), "end at a relation"),
        (any_of("resource::features", {"equal": {"item::nme": ["a"]}}), "Did you mean 'name'"),
        (any_of("resource::subscriptions", {"exists": {"item::user::password": [True]}}), "passw"),
        (any_of("resource::features", any_of("item::plan")), "inside another"),
        (any_of("resource::features", *[{"exists": {"item": [True]}}] * 101), "at most 100"),
    ],
)
def test_a_condition_that_does_not_fit_is_refused(ann, condition, words):
    with refused(words):
        authz.grant(ann, "view", Plan, scope=ROOT, conditions=[condition])


def test_two_conditions_over_one_relation_suggest_any(ann, write_file, settings):
    separate = [
        {"equal": {"user::subscriptions::role": ["a"], "user::subscriptions::active": [True]}}
    ]
    with pytest.warns(PolicyWarning, match='"any": {"path": "user::subscriptions"'):
        authz.grant(ann, "view", Plan, scope=ROOT, conditions=separate)

    settings.GOITER_AUTHZ = {"STRICT_ACTIONS": True}
    rule = {"resource": "plans.Plan", "action": "change", "effect": "allow", "conditions": separate}
    assert "Several conditions read user::subscriptions" in manage("check", write_file([rule]))

    with warnings.catch_warnings(action="error"):
        together = any_of(
            "user::subscriptions", {"equal": {"item::role": "a", "item::active": True}}
        )
        authz.grant(ann, "view", Plan, scope=ROOT, conditions=[together])


@pytest.mark.parametrize("name", ["dump.json", "dump.yaml"])
def test_every_addition_is_worded_dumped_and_loaded(ann, tmp_path, name):
    conditions = [
        {"in_network": {"context::origin": ["resource::network", "2001:db8::/32"]}},
        {"not_equal": {"context::origin": ["::1"]}},
        {"less_than": {"context::time_of_day": ["21:00:00"]}},
        any_of(
            "resource::features",
            {"ends_with": {"item::name": ["%", {"literal": "item"}]}},
            {"less_than": {"item::released_at": [{"now": "-P30D"}]}},
        ),
    ]
    (rule,) = authz.grant(ann, "view", Plan, scope=ROOT, conditions=conditions)
    assert 'for some item of resource::features (item::name ends with ["%"' in str(rule)
    dumped = json.loads(manage("dump"))
    jsonschema.validate(dumped, RULE_FILE_SCHEMA)
    assert dumped["rules"][0]["conditions"] == conditions
    manage("dump", "-o", tmp_path / name)
    rule.delete()
    manage("load", tmp_path / name)
    assert json.loads(manage("dump")) == dumped

    dumped["rules"][0]["conditions"] = [{"equal": {"item::name": ["a"]}}]
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate(dumped, RULE_FILE_SCHEMA)


@pytest.mark.skipif(connection.vendor == "postgresql", reason="It cannot store a NUL character.")
def test_a_nul_in_a_column_is_a_character_like_any_other(ann):
    cut, whole = "é\0b", "é"
    plans = [Plan.objects.create(name=name, network=cut) for name in (cut, whole, "")]
    assert matching(ann, plans, {"equal": {"resource::name": ["é"]}}) == [whole]
    assert matching(ann, plans, {"not_equal": {"resource::name": ["é"]}}) == [cut, ""]
    assert matching(ann, plans, {"starts_with": {"resource::name": ["é"]}}) == [cut, whole]
    assert matching(ann, plans, {"starts_with": {"resource::name": [""]}}) == [cut, whole, ""]
    assert matching(ann, plans, {"ends_with": {"resource::name": ["é"]}}) == [whole]
    assert matching(ann, plans, {"ends_with": {"resource::name": ["é", "b"]}}) == [cut, whole]
    assert matching(ann, plans, {"starts_with": {"resource::name": ["resource::network"]}}) == [cut]


@pytest.mark.skipif(connection.vendor == "mysql", reason="It stores only finite numbers.")
def test_a_float_that_is_not_finite_cannot_be_evaluated(ann):
    weights = [9, 1, math.inf, -math.inf]
    if connection.vendor == "postgresql":
        weights.append(math.nan)
    plans = plans_named(*map(str, weights))
    features = [
        Feature.objects.create(plan=plan, weight=weight)
        for plan, weight in zip(plans, weights, strict=True)
    ]
    expected = [HOLDS, FAILS, *[UNKNOWN] * (len(weights) - 2)]
    assert outcomes(ann, features, {"greater_than": {"resource::weight": [5]}}) == expected
    assert outcomes(ann, plans, {"not_equal": {"resource::features::weight": [1]}}) == expected
