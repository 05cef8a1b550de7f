"""The meaning of a rule's conditions, for tests/reference.py. It shares no code with the engine."""

import operator
from contextlib import suppress
from datetime import time, timedelta
from decimal import Decimal
from ipaddress import ip_address, ip_network
from itertools import product

from django.utils import timezone

SHIFTS = {"-P30D": timedelta(-30), "PT1H": timedelta(hours=1), "-P36000D": timedelta(-36000)}
NUMBERS = ("resource::pages", "resource::price")
JSON_FIELD = "crew::metadata"


class CannotEvaluate(Exception):
    pass


def lies_in(address, network):
    address = ip_address(address)
    address = getattr(address, "ipv4_mapped", None) or address
    spellings = [address, ip_address(f"::ffff:{address}")] if address.version == 4 else [address]
    with suppress(ValueError):
        return any(spelling in ip_network(network) for spelling in spellings)
    return False


RELATIONS = {
    "less_than": operator.lt,
    "less_or_equal": operator.le,
    "greater_than": operator.gt,
    "greater_or_equal": operator.ge,
    "equal": operator.eq,
    "not_equal": operator.eq,
    "starts_with": str.startswith,
    "ends_with": str.endswith,
    "in_network": lies_in,
}


def under_keys(value, keys, in_array=False):
    if isinstance(value, list) and not in_array:
        return [found for element in value for found in under_keys(element, keys, True)]
    if value is None:
        return []
    if isinstance(value, list) or (keys and not isinstance(value, dict)):
        raise CannotEvaluate
    return under_keys(value.get(keys[0]), keys[1:]) if keys else [value]


def context_value(world, name):
    local = timezone.localtime(world.now)
    clock = {"now": world.now, "time_of_day": local.time(), "weekday": local.isoweekday()}
    value = (clock | world.context).get(name)
    if value is None:
        raise CannotEvaluate
    return value


def values(world, sides, term):
    if isinstance(term, dict):
        return [world.now + SHIFTS[term["now"]]]
    root, _, path = str(term).partition("::")
    if root == "context":
        return [context_value(world, path)]
    if root not in sides:
        return [term]
    if path.startswith(JSON_FIELD):
        return under_keys(sides[root][JSON_FIELD], path.split("::")[2:])
    return sides[root][path] if sides[root] else []


def kind_of(value):
    return Decimal if type(value) in (int, float, Decimal) else type(value)


def read_as(kind, value):
    if kind is str and type(value) in (str, int):
        return str(value)
    if kind is Decimal and (kind_of(value) is Decimal or str(value).isdigit()):
        return Decimal(str(value))
    if kind is bool and type(value) is bool:
        return value
    raise CannotEvaluate


def in_one_type(op, key, terms, left, right):
    """Beside JSON, a field or the operator gives the type, and failing that the values do."""
    paths = [term for term in (key, *terms) if "::" in str(term) and JSON_FIELD not in term]
    if paths or op.endswith("_with"):
        kinds = {Decimal if paths and paths[0] in NUMBERS else str}
    else:
        kinds = {kind_of(value) for value in left or right}
    if len(kinds) > 1 or (op.startswith(("less", "greater")) and kinds != {Decimal}):
        raise CannotEvaluate
    (kind,) = kinds
    return [read_as(kind, value) for value in left], [read_as(kind, value) for value in right]


def compare(world, sides, op, key, terms):
    left = values(world, sides, key)
    right = [value for term in terms for value in values(world, sides, term)]
    if op == "exists":
        return bool(left) == right[0]
    if key == "context::time_of_day":
        right = [time.fromisoformat(value) for value in right]
    if JSON_FIELD in str((key, terms)):
        left, right = in_one_type(op, key, terms, left, right)
    if op == "contains_all":
        return all(value in left for value in right)
    return any(RELATIONS[op](a, b) for a, b in product(left, right)) != (op == "not_equal")


def items(world, sides, path):
    if path == "resource::editors":
        return [world.users[name].values for name in sides["resource"]["editors"]]
    if path == "user::edited_docs":
        users = values(world, sides, "user::pk")
        docs = [thing.values for thing in world.things.values()]
        return [doc for doc in docs if set(users) & set(doc.get("editors", ()))]
    return [{"name": [name]} for name in values(world, sides, f"{path}::name")]


def terms_in(blocks):
    for block in blocks:
        for op, pairs in block.items():
            if op == "any":
                yield pairs["path"]
                yield from terms_in(pairs["conditions"])
            else:
                yield from (str(term) for key in pairs for term in (key, *pairs[key]))


def block_holds(world, sides, block, otherwise):
    ((op, pairs),) = block.items()
    try:
        for term in terms_in([block]):
            if term.startswith("context::"):
                values(world, sides, term)
        if op != "any":
            return all(compare(world, sides, op, key, terms) for key, terms in pairs.items())
    except CannotEvaluate:
        return otherwise
    return any(
        all(block_holds(world, sides | {"item": item}, b, otherwise) for b in pairs["conditions"])
        for item in items(world, sides, pairs["path"])
    )


def holds(world, rule, user, name):
    resource = world.things[name].values
    for term in terms_in(rule.conditions):
        root, _, path = term.partition("::")
        path = JSON_FIELD if path.startswith(JSON_FIELD) else path
        if root == "resource" and path not in resource:
            return rule.deny  # they do not fit this model
    sides = {"user": world.users[user].values if user else {}, "resource": resource}
    return all(block_holds(world, sides, block, rule.deny) for block in rule.conditions)
