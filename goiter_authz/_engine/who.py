"""Who may do this to that?"""

from collections import defaultdict
from collections.abc import Collection
from datetime import datetime
from functools import partial, reduce
from operator import and_

from django.core.exceptions import FieldDoesNotExist
from django.db.models import Q

from goiter_authz._code.shapes import Shape, shape_of
from goiter_authz._conditions.paths import RESOURCE, USER
from goiter_authz._engine import code, conditions
from goiter_authz._engine.code import Call
from goiter_authz._engine.facts import Facts
from goiter_authz._engine.filters import ALL_ROWS, NOTHING, Reach, conditional, precedence_filter
from goiter_authz._engine.question import Part, Why, applying, asked_word, parts, resource_side
from goiter_authz._engine.rulebook import Rulebook
from goiter_authz._policy import switches
from goiter_authz._policy.errors import NotListable
from goiter_authz._policy.keys import Key, Ref
from goiter_authz._policy.registry import entry_for
from goiter_authz._policy.rule import Ownership, Rule
from goiter_authz._policy.users import user_model
from goiter_authz._sql import key_sets
from goiter_authz._sql.builder import Keys, KeySet, union
from goiter_authz._tables import Group
from goiter_authz._tables.refs import model_of, rows


def who_can(
    action: str, target: object, *, is_active: bool | None = True, superusers: bool = True
) -> Q:
    if switches.allows_all():
        return ALL_ROWS
    book = Rulebook()
    asked = parts(book, action, target, None)
    if asked is Why.UNREGISTERED and target is not None:
        model = target if isinstance(target, type) else target.__class__
        _refuse_code(Call(asked_word(action, None) or action, None, (model,)))
    users = NOTHING if isinstance(asked, Why) else reduce(and_, [_by_rules(book, p) for p in asked])
    if superusers:
        users |= _flagged("is_superuser", True, default=False)
    return users if is_active is None else users & _flagged("is_active", is_active, default=True)


def _flagged(name: str, wanted: bool, *, default: bool) -> Q:
    model = user_model()
    try:
        model._meta.get_field(name)
    except FieldDoesNotExist:
        value = getattr(model, name, default)
        if not isinstance(value, bool):
            raise NotListable(
                f"{model._meta.label}.{name} is computed in Python, so SQL cannot list users by "
                "it. Make it a field."
            ) from None
        return ALL_ROWS if value == wanted else NOTHING
    return Q(**{name: True}) if wanted else ~Q(**{name: True})


def _by_rules(book: Rulebook, part: Part) -> Q:
    def reaches(rules: list[Rule]) -> list[Reach]:
        bound = [
            r for r in rules if isinstance(r.origin, Ownership) and r.origin.owner.must_be_member
        ]
        found = _named(list(set(rules) - set(bound)))
        if bound:
            members = _members_of_tenants(book, part.places[0])
            found += [Reach(reach.keys, members) for reach in _named(bound)]
        return found

    _refuse_code(Call(part.word, part.entry, (part.entry.model,) if part.entry else ()), part.obj)
    rules = applying(book, part)
    sides = {USER: conditions.EveryRow, RESOURCE: resource_side(book, part, rules)}
    outcome = partial(conditions.outcome, book, entry=part.entry, sides=sides)
    narrowed = partial(conditional, outcome=outcome, reaches=reaches)
    return precedence_filter(user_model(), part.entry, rules, (), narrowed, book.now)


def _refuse_code(call: Call, obj: object = True) -> None:
    target = [
        shape
        for model in call.target
        if isinstance(model, type)
        for shape in (shape_of(model), Shape(model))
    ]
    for (rule, _, stop), _ in code.concerning(Shape(user_model()), call, target):
        if obj is not None or rule.deny or stop <= 1:
            raise NotListable(
                f"Users cannot be listed, since only Python can ask {rule}. Limit its actions, "
                "or check each user with can()."
            )


def _named(rules: list[Rule]) -> list[Reach]:
    keys: dict[str, set[Key]] = defaultdict(set)
    for rule in rules:
        keys[rule.accessor.kind].add(rule.accessor.key)
    if "audience" in keys:
        return [Reach()]
    sets = {
        "user": partial(key_sets.listed, user_model(), keys.get("user", ())),
        "group": partial(
            key_sets.users_in, partial(key_sets.listed, Group, keys.get("group", ())), True
        ),
        "auth_group": partial(key_sets.users_in_auth_groups, keys.get("auth_group", ())),
    }
    return [Reach(sets[kind]) for kind in sorted(keys)]


def _members_of_tenants(book: Rulebook, facts: Facts) -> Q:
    """The users whose ``Inquiry.tenants`` include a scope of this row."""
    tenants = [ref for ref, each in book.facts_at(facts.scopes).items() if ref in each.tenants]
    return members_within(tenants, book.now)


def groups_within(scopes: Collection[Ref]) -> KeySet:
    """The groups that are scoped to one of these, or inside one."""
    types = rows(Group).filter(scope_type__isnull=False).values_list("scope_type", flat=True)
    sets = [
        partial(key_sets.groups_within, model, scopes)
        for model in map(model_of, types.distinct())
        if model and entry_for(model)
    ]
    return partial(union, sets) if sets else partial(key_sets.listed, Group, [])


def members_within(scopes: Collection[Ref], now: datetime) -> Q:
    return Q(pk__in=Keys(partial(key_sets.users_in, groups_within(scopes), True), now))
