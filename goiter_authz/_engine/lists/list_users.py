"""Who may do this to that?"""

from functools import partial, reduce
from operator import and_

from django.db.models import Q

from goiter_authz._core import allow_all as switches
from goiter_authz._core.exceptions import NotListable
from goiter_authz._core.rule import Ownership, Rule
from goiter_authz._core.user_model import user_model
from goiter_authz._engine.checks import code_rules as code
from goiter_authz._engine.checks.code_rules import Call
from goiter_authz._engine.checks.requirements import (
    Part,
    Why,
    applying,
    asked_word,
    parts,
    resource_side,
)
from goiter_authz._engine.lists import membership_filters as members
from goiter_authz._engine.lists.filter_builder import (
    ALL_ROWS,
    NOTHING,
    Reach,
    conditional,
    precedence_filter,
)
from goiter_authz._engine.rules import conditions
from goiter_authz._engine.rules.loader import Rulebook
from goiter_authz._engine.snapshot.object_relations import Facts
from goiter_authz._languages.code.annotations import Shape, shape_of
from goiter_authz._languages.conditions.paths import RESOURCE, USER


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
        users |= members.flagged("is_superuser", True, default=False)
    return (
        users
        if is_active is None
        else users & members.flagged("is_active", is_active, default=True)
    )


def _by_rules(book: Rulebook, part: Part) -> Q:
    def reaches(rules: list[Rule]) -> list[Reach]:
        bound = [
            r for r in rules if isinstance(r.origin, Ownership) and r.origin.owner.must_be_member
        ]
        found = members.named_by(list(set(rules) - set(bound)))
        if bound:
            at_home = _members_of_tenants(book, part.places[0])
            found += [Reach(reach.keys, at_home) for reach in members.named_by(bound)]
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


def _members_of_tenants(book: Rulebook, facts: Facts) -> Q:
    """The users whose ``Inquiry.tenants`` include a scope of this row."""
    tenants = [ref for ref, each in book.facts_at(facts.scopes).items() if ref in each.tenants]
    return members.users_within(tenants, book.now)
