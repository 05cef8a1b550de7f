"""Which scopes may this accessor enter? Entering grants nothing."""

import json
from collections.abc import Iterator
from functools import partial

from django.db.models import Model, Q

from goiter_authz._core.keys import Ref
from goiter_authz._core.registry import Entry, entries, entry_for
from goiter_authz._core.rule import EVERYBODY, ON_MODEL, Rule
from goiter_authz._engine.accessor_context import Inquiry
from goiter_authz._engine.lists import list_objects as lists
from goiter_authz._engine.lists.filter_builder import ALL_ROWS, NOTHING
from goiter_authz._engine.rules import conditions
from goiter_authz._languages.conditions.paths import RESOURCE, USER
from goiter_authz._sql import key_sets
from goiter_authz._sql.key_subquery import Keys
from goiter_authz.models import RoleAccess
from goiter_authz.models._references import model_of, required_entry, rows, stored_ref
from goiter_authz.models._role_access import ALLOW


def footholds(inquiry: Inquiry) -> frozenset[Ref | None]:
    """The scopes of the accessor's allows (None is ROOT), and of their groups in tenants."""

    def read() -> frozenset[Ref | None]:
        sides: dict[str, conditions.Side] = {USER: inquiry.values, RESOURCE: conditions.SomeRow}
        return inquiry.group_scopes | {
            rule.scope
            for rule, entry in _allows(inquiry)
            if conditions.outcome(inquiry, rule, entry, sides, hopeful=True)
        }

    return inquiry.known.one(("footholds", inquiry.whose), read)


def _allows(inquiry: Inquiry) -> Iterator[tuple[Rule, Entry | None]]:
    """Each current allow that names the accessor, beside each model that it could be about."""
    for entry in (None, *entries()):
        for rule in inquiry.unstored(entry):
            if not rule.deny and rule.is_current(inquiry.now) and rule.concerns(entry):
                yield rule, entry
    for rule in _stored_allows(inquiry) if inquiry.uses_tables else ():
        about = (None, *entries()) if rule.model is None else [entry_for(rule.model)]
        yield from ((rule, entry) for entry in (about if rule.conditions else [None]))


def _stored_allows(inquiry: Inquiry) -> Iterator[Rule]:
    current = (
        rows(RoleAccess)
        .filter(effect=ALLOW)
        .exclude(starts_at__gt=inquiry.now)
        .exclude(expires_at__lte=inquiry.now)
        .values_list("scope_type", "scope_id", "target_type", "conditions")
    )
    kinds = sorted({principal.kind for principal in inquiry.principals})
    first, *others = (current.filter(**{f"{k}__in": inquiry.keys_of(k)}) for k in kinds)
    for scope_type, key, target_type, tests in first.union(*others) if others else first.distinct():
        if all(model_of(each) for each in (scope_type, target_type) if each):
            yield Rule(
                EVERYBODY,
                frozenset(),
                ON_MODEL,
                model_of(target_type) if target_type else None,
                scope=stored_ref(scope_type, key) if scope_type else None,
                conditions="" if tests == [] else json.dumps(tests),
                origin="a stored rule",
            )


def _around(inquiry: Inquiry) -> set[Ref]:
    return {ref for facts in inquiry.facts_at(footholds(inquiry)).values() for ref in facts.scopes}


def may_enter(inquiry: Inquiry, scope: Model) -> bool:
    if not (facts := inquiry.facts_of(scope)):
        return False
    if inquiry.settled is not None:
        return inquiry.settled
    return not footholds(inquiry).isdisjoint({None, *facts.scopes}) or facts.ref in _around(inquiry)


def enterable(inquiry: Inquiry, model: type[Model]) -> Q:
    entry = required_entry(model)
    if inquiry.settled is False:
        return NOTHING
    if inquiry.settled or None in footholds(inquiry):
        return ALL_ROWS
    keys = [ref.key for ref in _around(inquiry) if ref.model is entry.root]
    inside = lists.within(entry, [ref for ref in footholds(inquiry) if ref])
    return inside | Q(pk__in=Keys(partial(key_sets.listed, entry.model, keys)))
