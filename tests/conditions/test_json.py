"""Keys of a JSON field give one answer in checks and in lists, whatever they hold."""

import pytest
from django.db import connection
from django.db.models import JSONField, Value

from goiter_authz import authz
from tests.conditions.asking import FAILS, HOLDS, UNKNOWN, outcomes
from tests.plans.models import Feature, Plan, Subscription

VALUES = [
    *("gold", "GOLD", "gold ", "göld", "", "null", "true", "TRUE", '"gold"', "[5]", "a\\u0000"),
    *("5", "05", "5.0", "5\n", " 5", "5e0", "-0.5", "ann", "\U0001f600%", "9" * 40),
    *(5, 5.0, 5.5, 0, -0.5, 0.1, 1, 2**53, 2**53 + 1, -(2**63), 10**40, 1e-40, 1e300),
    *(True, False, None, {}, {"a": 5}, [], [None], ["gold", "ann"], [5, 6], ["gold", 5]),
    *([True], [[5]], [{"a": 5}], ["gold", {}]),
]
DOCUMENTS = [{"a": value} for value in VALUES]
DOCUMENTS += [None, Value(None, JSONField()), {}, {"A": "gold"}, "gold", 5, [], [{"a": 5}, None]]
DOCUMENTS += [[{"a": "gold"}, 5], {"a": {"a": [{"a": "gold"}]}}]
if connection.vendor != "postgresql":
    DOCUMENTS += [{"a": "gold\0x"}, {"a\0x": "gold"}]
if connection.vendor == "sqlite":
    DOCUMENTS += [{"a": "\ud800"}]

KEY = "resource::data::a"


@pytest.fixture
def features(ann):
    plan = Plan.objects.create(name="gold", data={"a": ["gold", "ann"]})
    Subscription.objects.create(plan=plan, user=ann, role="gold", data={"a": 5})
    columns = {"plan": plan, "name": "gold", "limit": 5, "weight": 0.1, "enabled": True}
    Feature.objects.bulk_create(Feature(data=document, **columns) for document in DOCUMENTS)
    return list(Feature.objects.order_by("pk").defer("data"))


@pytest.mark.parametrize(
    "condition",
    [
        *({"equal": {KEY: [value]}} for value in ("gold", 5, "5", 0.1, True, 2**53 + 1, "")),
        *({"not_equal": {KEY: [f"resource::{n}"]}} for n in ("name", "limit", "weight", "enabled")),
        {"equal": {"resource::plan::subscriptions::role": [KEY, "x"]}},
        {"equal": {"user::username": [KEY]}},
        {"equal": {"resource::data": ["gold"]}},
        {"equal": {"resource::data::a::a": [5]}},
        {"equal": {"resource::data::a::a::a": ["gold"]}},
        {"equal": {KEY: ["user::subscriptions::data::a"]}},
        {"equal": {"user::subscriptions::data::a": [KEY]}},
        {"greater_than": {KEY: [0]}},
        {"less_or_equal": {"resource::limit": [KEY]}},
        {"exists": {KEY: [True]}},
        {"exists": {KEY: [False]}},
        {"starts_with": {KEY: ["go", "5", "\U0001f600%"]}},
        {"ends_with": {"user::username": [KEY]}},
        {"contains_all": {KEY: ["gold", "user::username"]}},
        {"contains_all": {KEY: ["resource::plan::name"]}},
        {"contains_all": {"user::subscriptions::role": [KEY]}},
    ],
    ids=str,
)
def test_a_list_agrees_with_the_check_on_every_json_value(ann, features, condition):
    assert set(outcomes(ann, features, condition)) == {HOLDS, FAILS, UNKNOWN}


@pytest.mark.parametrize(
    ("document", "expected"),
    [
        ({"a": 5}, HOLDS),
        ({"a": "5"}, HOLDS),
        ({"a": [4, 5.0]}, HOLDS),
        ([{"a": 4}, {"a": 5}], HOLDS),
        ({"a": 4}, FAILS),
        ({"a": None}, FAILS),
        ({"b": 5}, FAILS),
        (None, FAILS),
        ({"a": "five"}, UNKNOWN),
        ({"a": True}, UNKNOWN),
        ({"a": {"b": 5}}, UNKNOWN),
        ("a", UNKNOWN),
    ],
    ids=str,
)
def test_what_a_json_value_means_beside_a_number(ann, document, expected):
    feature = Feature.objects.create(data=document, limit=5)
    assert outcomes(ann, [feature], {"equal": {KEY: ["resource::limit"]}}) == [expected]


def test_json_is_listed_through_relations_and_items(ann):
    plans = [Plan.objects.create() for _ in range(3)]
    for plan, seats in zip(plans, (5, 50, "many"), strict=True):
        Subscription.objects.create(plan=plan, user=ann, data={"seats": seats})
    features = [Feature.objects.create(plan=plan, limit=10) for plan in plans]
    inner = [{"less_than": {"item::data::seats": ["resource::limit"]}}]
    for condition in (
        {"less_than": {"resource::plan::subscriptions::data::seats": [10]}},
        {"any": {"path": "resource::plan::subscriptions", "conditions": inner}},
    ):
        assert outcomes(ann, features, condition) == [HOLDS, FAILS, UNKNOWN]


def test_a_list_over_json_can_be_updated(ann, features):
    results = outcomes(ann, features, {"equal": {KEY: ["resource::limit"]}})
    assert authz.permitted(ann, "when", Feature).update(name="x") == results.count(HOLDS)


@pytest.mark.parametrize(
    "condition",
    [
        {"equal": {KEY: ["resource::data::b"]}},
        {"equal": {KEY: ["resource::released_at"]}},
        {"equal": {"resource::data::é": [1]}},
    ],
    ids=str,
)
def test_what_sql_cannot_compare_is_checked_but_not_listed(ann, condition):
    moment = "2030-01-01T00:00:00Z"
    feature = Feature.objects.create(data={"a": moment, "b": moment, "é": 1}, released_at=moment)
    authz.grant(ann, "view", Feature, scope=authz.ROOT, conditions=[condition])
    assert authz.can(ann, "view", feature)
    with pytest.raises(authz.NotListable, match="resource::data"):
        authz.permitted(ann, "view", Feature)


def test_the_deepest_condition_fits_in_a_list_inside_a_list(ann):
    """SQLite parses only so many levels of nesting."""
    plan = Plan.objects.create(data={"a": {"b": {"c": 5}}})
    feature = Feature.objects.create(plan=plan, limit=5)
    Subscription.objects.create(plan=plan, user=ann)
    inner = {"not_equal": {"item::plan::data::a::b::c": ["resource::plan::features::limit"]}}
    conditions = [{"any": {"path": "resource::plan::subscriptions", "conditions": inner}}]
    authz.grant(ann, "view", feature, conditions=conditions)
    authz.grant(ann, "view", Feature, scope=plan, priority=-1)
    authz.deny(ann, "view", Feature, scope=plan, conditions=conditions, priority=1)
    permitted = authz.permitted(ann, "view", Feature)
    assert list(permitted) == [feature]
    assert list(Plan.objects.filter(features__in=permitted)) == [plan]
    assert list(authz.scopes_for(ann, Plan)) == [plan]
