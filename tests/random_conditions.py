"""The part of a random world that has to do with context, JSON, and the operators on them."""

from datetime import UTC, datetime, timedelta, timezone
from decimal import Decimal

NETWORKS = ["10.0.0.0/8", "10.1.2.0/24", "2001:db8::/32", "::ffff:10.1.0.0/112", "10.1.2.3"]
AFFIXES = ["", "a", "ac", "AC", "me", "mé", "e ", "acme", "a%", "a_me", "%", "_", "\\", "nn"]
WORDS = ["acme", "ACME", "acme ", "ann", "staff", "a%b", "a_me"]
CONTEXT = {
    "origin": ["10.1.2.3", "::ffff:10.1.9.9", "10.200.0.1", "2001:db8::7", "192.0.2.1"],
    "count": [0, 2, 2.5, Decimal("2.00"), 11],
    "word": WORDS,
    "flag": [True, False],
    "deadline": [datetime(year, 2, 3, 4, 5, 6, 0, UTC) for year in (2001, 2500)],
}
JSON_VALUES = [None, "acme", "ann", "2", 2, 2.5, True, [], ["ann", "acme"], [2, None, 10], {}]
JSON_VALUES += [["ann", 2], {"b": "acme"}, [{"b": 2}, {"b": [3]}], [["acme"]]]

USER_TEXT = ["user::username", "user::groups::name", "context::word"]
TEXT = [*USER_TEXT, "resource::title", "resource::label", "resource::tags::name"]
TEXT += ["resource::editors::username", "resource::editors::groups::name"]
JSON = ["resource::crew::metadata::a", "resource::crew::metadata::a::b"]
ORDERS = ["less_than", "less_or_equal", "greater_than", "greater_or_equal"]
ITEM_TEXT = {
    "resource::editors": ["item::username", "item::groups::name"],
    "resource::tags": ["item::name"],
    "user::groups": ["item::name"],
    "user::edited_docs": ["item::title", "item::label", "item::tags::name"],
}


def random_context(world):
    """A fifth of the values are missing."""
    return {name: world.pick(values, 0.2) for name, values in CONTEXT.items()}


def zone_at_noon(world):
    """A zone in which no test runs past midnight."""
    return timezone(timedelta(hours=12 - world.now.hour))


def random_metadata(world):
    return {"a": world.pick(JSON_VALUES)} if world.random.random() < 0.9 else {}


def random_condition(world):
    makers = [_on_text, _on_text, _in_network, _on_context, _on_clock, _on_json, _any, _any]
    return world.pick(makers)(world)


def _on_text(world, lefts=TEXT, paths=TEXT):
    operator = world.pick(["starts_with", "ends_with", "contains_all", "equal", "not_equal"])
    literals = world.some(AFFIXES if operator.endswith("with") else WORDS, 2)
    right = literals + world.some(paths, 1) or [world.pick(paths)]
    return {operator: {world.pick(lefts): right}}


def _in_network(world):
    columns = world.pick([[], ["resource::tags::name"]])
    return {"in_network": {"context::origin": world.some(NETWORKS, 1) + columns}}


def _on_context(world):
    order = world.pick([*ORDERS, "equal", "not_equal"])
    return world.pick(
        [
            {order: {"context::count": [world.pick([2, "resource::pages", "resource::price"])]}},
            {order: {world.pick(["resource::pages", "resource::price"]): ["context::count"]}},
            {order: {"resource::seen_at": ["context::deadline"]}},
            {"not_equal": {"context::flag": [world.pick([True, "resource::active"])]}},
            {"exists": {f"context::{world.pick(CONTEXT)}": [world.pick([True, False])]}},
        ]
    )


def _on_clock(world):
    shifted = {"now": world.pick(["-P30D", "PT1H", "-P36000D"])}
    return world.pick(
        [
            {world.pick(ORDERS): {"resource::seen_at": [shifted]}},
            {world.pick(ORDERS): {"context::time_of_day": [world.pick(["06:00", "21:00"])]}},
            {"equal": {"context::weekday": world.some(range(1, 8), 5)}},
        ]
    )


def _on_json(world):
    path = world.pick(JSON)
    operator = world.pick(["equal", "not_equal", "contains_all"])
    return world.pick(
        [
            {"exists": {path: [world.pick([True, False])]}},
            {operator: {path: [world.pick(["acme", 2, True, *TEXT])]}},
            {world.pick(ORDERS): {path: [world.pick([2, 2.5, "resource::pages"])]}},
            {world.pick(["starts_with", "ends_with"]): {path: world.some(AFFIXES, 2)}},
            {"equal": {world.pick(TEXT): [path]}},
        ]
    )


def _any(world):
    path = world.pick(ITEM_TEXT)
    own = ITEM_TEXT[path]
    inner = [_on_text(world, own, TEXT + own) for _ in range(world.pick([1, 1, 2]))]
    if world.random.random() < 0.3:
        inner.append(_on_text(world, TEXT, own))
    return {"any": {"path": path, "conditions": inner}}
