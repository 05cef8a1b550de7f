"""Every way to ask gives the reference's answer, in random worlds."""

from contextlib import contextmanager
from itertools import compress
from random import Random

import pytest
from asgiref.sync import async_to_sync
from django.contrib.auth.models import AnonymousUser
from django.db import transaction
from django.test import override_settings
from django.utils import timezone
from hypothesis import given
from hypothesis import strategies as st

from goiter_authz import authz
from goiter_authz.models import RoleAccess
from tests import reference
from tests.random_conditions import random_context, zone_at_noon
from tests.random_seats import add_random_seats, remove_seats
from tests.random_worlds import ACTIONS, FIELDS, Rule
from tests.roster.tables import restoring_memberships
from tests.sharing.models import Binder, Remark
from tests.sharing.worlds import ALL_MODELS as MODELS
from tests.sharing.worlds import SharingWorld
from tests.zoo.models import Contract, Doc, Memo, Report, Shelf, Team

pytestmark = pytest.mark.django_db
in_random_worlds = given(random=st.randoms(use_true_random=True))


@contextmanager
def built(random):
    with transaction.atomic(), restoring_memberships():
        world = SharingWorld(random)
        if random.random() < 0.7:
            add_random_seats(world)
        world.context = random_context(world)
        with authz.use_context(**world.context), timezone.override(zone_at_noon(world)):
            yield world
        transaction.set_rollback(True)


def people(world):
    return [(None, AnonymousUser()), *((name, world.rows[name]) for name in world.users)]


def keys(rows):
    return sorted(str(row.pk) for row in rows)


@in_random_worlds
def test_checks_equal_the_reference(random):
    with built(random) as world, authz.cached():
        objects = [world.rows[name] for name in world.things]
        for name, user in people(world):
            for action in ACTIONS:
                expected = [reference.can(world, name, action, thing) for thing in world.things]
                assert authz.can_each(user, action, objects) == expected, (name, action)
                assert [user.has_perm(action, obj) for obj in objects] == expected


@in_random_worlds
def test_a_row_checked_as_any_of_its_models_equals_the_reference(random):
    with built(random) as world, authz.cached():
        for model in (Doc, Report, Contract):
            seen, things = world.seen_as(model), world.of(model)
            rows = [model.objects.get(pk=world.rows[thing].pk) for thing in things]
            for name, user in people(world):
                for action in ACTIONS[:2]:
                    expected = [reference.can(seen, name, action, thing) for thing in things]
                    assert authz.can_each(user, action, rows) == expected, (name, action, model)
            for thing, row in zip(things, rows, strict=True):
                allowed = [u for u in world.users if reference.can(seen, u, "view", thing)]
                assert keys(authz.who_can("view", row)) == keys(map(world.rows.get, allowed))


@in_random_worlds
def test_cold_checks_and_explanations_equal_the_reference(random):
    with built(random) as world:
        for thing in world.things:
            (name, user), action = random.choice(people(world)), random.choice(ACTIONS[:2])
            obj, expected = world.rows[thing], reference.can(world, name, action, thing)
            perm = f"{obj._meta.app_label}.{action}_{obj._meta.model_name}"
            assert user.has_perm(perm, obj) == expected, (name, action, thing)
            assert async_to_sync(user.ahas_perm)(perm, obj) == expected
            decision = authz.explain(user, action, obj)
            assert decision.allowed == expected
            assert str(decision).startswith("Allowed" if expected else "Refused")
            assert not decision.rule or (decision.rule.effect == "allow") == expected


@in_random_worlds
def test_lists_equal_the_reference(random):
    with built(random) as world, authz.cached():
        for name, user in people(world):
            for model in MODELS:
                seen = world.seen_as(model)
                for action in ("view", random.choice(ACTIONS[1:])):
                    allowed = [t for t in world.of(model) if reference.can(seen, name, action, t)]
                    found = authz.permitted(user, action, model)
                    assert keys(found) == keys(map(world.rows.get, allowed)), (name, action, model)
                assert authz.can_any(user, action, model) or not allowed


@in_random_worlds
def test_fields_equal_the_reference(random):
    with built(random) as world, authz.cached():
        for name, user in people(world):
            action, asked = random.choice(ACTIONS[:2]), random.sample(FIELDS, 2)
            allowed = {
                world.rows[t]: {
                    f for f in world.things[t].fields if reference.can(world, name, action, t, f)
                }
                for t in world.of(Report)
            }
            for row, fields in allowed.items():
                assert authz.permitted_fields(user, action, row) == fields
            for fields, passes in (asked, set(asked).issubset), (authz.ANY_FIELD, bool):
                expected = [row for row in allowed if passes(allowed[row])]
                assert [r for r in allowed if authz.can(user, action, r, fields=fields)] == expected
                assert keys(authz.permitted(user, action, Report, fields=fields)) == keys(expected)


@pytest.mark.filterwarnings("ignore::goiter_authz.authz.PolicyWarning")
@in_random_worlds
def test_each_condition_alone_equals_the_reference(random):
    """Among many rules, a wrong condition could hide behind a right rule."""
    with built(random) as world, override_settings(GOITER_AUTHZ={"OWNERSHIP": False}):
        docs = [world.rows[each] for each in world.of(Doc)]
        ordinary = [u for u, data in world.users.items() if data.active and not data.superuser]
        remove_seats()
        for _ in range(20):
            rule = Rule("ANYONE", "zoo.Doc", conditions=[world._condition()])
            RoleAccess.objects.all().delete()
            authz.grant(authz.ANYONE, "b", Doc, scope=authz.ROOT)
            for write, action in (authz.grant, "a"), (authz.deny, "b"):
                write(authz.ANYONE, action, Doc, scope=authz.ROOT, conditions=rule.conditions)
            pairs = [(u, d) for u in (None, *ordinary) for d in world.of(Doc)]
            name, doc = random.choice(pairs)
            user = dict(people(world))[name]
            for action, when in ("a", True), ("b", False):
                rule.deny = not when
                holds = {pair: reference.holds(world, rule, *pair) for pair in pairs}
                expected = [holds[name, each] == when for each in world.of(Doc)]
                assert authz.can_each(user, action, docs) == expected, rule
                assert keys(Doc.objects.for_user(user, action)) == keys(compress(docs, expected)), (
                    rule
                )
                found = {each.username for each in authz.who_can(action, world.rows[doc])}
                assert found & set(ordinary) == {u for u in ordinary if holds[u, doc] == when}, rule


@in_random_worlds
def test_who_can_equals_the_reference(random):
    with built(random) as world, authz.cached():
        for thing in world.things:
            for action in ("view", random.choice(ACTIONS[1:])):
                allowed = [u for u in world.users if reference.can(world, u, action, thing)]
                found = authz.who_can(action, world.rows[thing])
                assert keys(found) == keys(map(world.rows.get, allowed)), (action, thing)


@in_random_worlds
def test_a_yes_for_a_whole_model_holds_for_each_row_in_the_scope(random):
    with built(random) as world, authz.cached():
        for name, user in people(world):
            for model in (Doc, Report, Memo, Shelf, Binder, Remark):
                for scope in (None, *(n for n, t in world.things.items() if t.can_be_scope)):
                    if authz.can(user, "view", model, scope=world.rows[scope]):
                        for thing in world.of(model):
                            if scope in {None, *reference.scopes_of(world, thing)}:
                                assert reference.can(world.seen_as(model), name, "view", thing)


@in_random_worlds
def test_lists_of_scopes_equal_the_checks_on_them(random):
    with built(random) as world, authz.cached():
        for _, user in people(world):
            for model in (Team, Shelf, Binder):
                for action in (
                    "add",
                    "zoo.add_doc",
                    "zoo.view_doc",
                    "zoo.view_report",
                    "zoo.change_memo",
                    "sharing.view_remark",
                ):
                    rows = [world.rows[each] for each in world.of(model)]
                    allowed = [row for row in rows if authz.can(user, action, row)]
                    assert keys(authz.permitted(user, action, model)) == keys(allowed), action
                    row = random.choice(rows)
                    if user.is_authenticated:
                        assert (user in authz.who_can(action, row)) == (row in allowed)


@in_random_worlds
def test_in_scope_equals_the_reference(random):
    with built(random) as world:
        for scope in random.sample(list(world.things), 6):
            for model in MODELS:
                inside = [t for t in world.of(model) if scope in reference.scopes_of(world, t)]
                found = model.objects.in_scope(world.rows[scope])
                assert keys(found) == keys(map(world.rows.get, inside)), (scope, model)


def test_the_worlds_are_neither_all_open_nor_all_shut():
    answers, overturned = [], 0
    for seed in range(12):
        with built(Random(seed)) as world:
            questions = [(u, "view", t) for u in world.users for t in world.things]
            now = [reference.can(world, *question) for question in questions]
            world.rules = [rule for rule in world.rules if not rule.deny]
            overturned += sum(
                reference.can(world, *q) != a for q, a in zip(questions, now, strict=True)
            )
            answers += now
    assert 0.15 < sum(answers) / len(answers) < 0.85
    assert overturned > 5
