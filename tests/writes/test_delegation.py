"""A write with by= gives only what the actor holds."""

from contextlib import suppress
from datetime import timedelta
from random import Random

import pytest
from django.contrib.auth.models import AnonymousUser
from django.db import transaction
from django.utils import timezone
from hypothesis import given
from hypothesis import strategies as st

from example_project.billing.models import Invoice, Note
from goiter_authz import authz
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._engine.checks import evaluate as check
from goiter_authz._engine.checks.prefetch import prefetch_objects
from goiter_authz.authz import EVERYTHING, ROOT
from goiter_authz.models import Group, GroupMember, Role, RoleAccess
from tests.random_worlds import MODELS, RandomWorld
from tests.writes.test_validation import refused
from tests.zoo.models import Doc, Org, Team


def days(number):
    return timezone.now() + timedelta(days=number)


def test_a_grant_needs_manage_access_and_the_action(w, boss):
    assert authz.grant(w.ann, "view", Invoice, scope=w.web, by=boss)
    assert authz.deny(w.ann, "delete", w.web_bill, by=boss)
    for actor in (w.ann, AnonymousUser()):
        with refused("needs manage_access"):
            authz.grant(w.bob, "view", w.web_bill, by=actor)
    for on, scope in (w.far_bill, w.globex), (Invoice, ROOT), (w.web_bill, ROOT):
        with refused("needs manage_access"):
            authz.grant(w.ann, "view", on, scope=scope, by=boss)
    for action in (
        "delete",
        "*",
        "export",
        Role.objects.create(name="r", actions=["view", "delete"]),
    ):
        with refused("do not hold it"):
            authz.grant(w.ann, action, w.staff, by=boss)
    for terms in {"priority": 1}, {"conditions": [{"exists": {"user::email": [True]}}]}:
        with refused("ROOT", "Conditions and priorities"):
            authz.deny(w.ann, "view", w.web_bill, by=boss, **terms)
    with refused("needs manage_access"):
        authz.revoke(w.rivals, "view", w.far_bill, by=boss)


def test_a_refusal_names_nothing_of_another_tenant(w, boss):
    with pytest.raises(authz.AccessDenied, match="a hidden account") as error:
        authz.grant(w.rivals, "view", w.far_bill, by=boss)
    assert "Globex" not in str(error.value)


def test_a_star_is_held_only_if_nothing_is_denied_and_reaches_no_bare_action(w, boss):
    authz.grant(boss, "*", EVERYTHING, scope=w.acme)
    authz.deny(boss, "shred", w.app_bill)
    authz.deny(boss, "view", w.web_bill, fields=["margin"])
    for action, on in ("*", w.app_bill), ("*", w.staff), ("view", w.web_bill):
        with refused("do not hold it"):
            authz.grant(w.ann, action, on, by=boss)
    assert authz.grant(w.ann, "view", w.web_bill, fields=["number"], by=boss)
    with refused('"contracts.cancel" on no target'):
        authz.grant(w.staff, "contracts.cancel", EVERYTHING, by=boss)


@pytest.mark.parametrize("limit", ["rule", "membership", "object", "deny", "clock"])
def test_nothing_is_given_for_longer_than_it_is_held(w, boss, limit):
    end, bills = days(2), Group.objects.create(name="bills", scope=w.acme)
    w.staff.add(boss, expires_at=end if limit == "membership" else None)
    bills.add(w.web_bill, expires_at=end if limit == "object" else None)
    clock = [{"less_than": {"context::now": [end]}}] * (limit == "clock")
    authz.grant(
        w.staff, "pay", bills, expires_at=end if limit == "rule" else None, conditions=clock
    )
    if limit == "deny":
        authz.deny(boss, "pay", w.web_bill, starts_at=end, expires_at=days(2.5))
    for expires_at in (None, days(3)):
        with refused("for longer"):
            authz.grant(w.ann, "pay", w.web_bill, expires_at=expires_at, by=boss)
    assert authz.grant(w.ann, "pay", w.web_bill, expires_at=end, by=boss)


def test_joining_linking_and_editing_a_role_are_judged_as_what_they_confer(w, boss):
    strong, weak = (Group.objects.create(name=n, scope=w.acme, by=boss) for n in ("strong", "weak"))
    authz.grant(strong, "delete", Invoice)
    w.staff.add_parent(strong)
    role = Role.objects.create(name="clerk", scope=w.acme, actions=["view"], by=boss)
    killer = Role.objects.create(name="killer", scope=w.acme, actions=["delete"], by=boss)
    authz.grant(weak, role, Invoice, by=boss)
    weak.add(w.ann, by=boss)
    role.actions += ["delete"]
    for write in (
        lambda: w.staff.add(boss, by=boss),
        lambda: GroupMember.objects.create(group=strong, member=w.ann, by=boss),
        lambda: weak.add_parent(w.staff, by=boss),
        lambda: role.save(by=boss),
        lambda: role.add_include(killer, by=boss),
    ):
        with refused('"delete"'):
            write()
    everyone = Group.objects.create(name="everyone")
    for write in (
        lambda: weak.add_parent(everyone, by=boss),
        lambda: everyone.add_parent(weak, by=boss),
        lambda: w.rivals.delete(by=boss),
        lambda: Role.objects.create(name="mine", by=boss),
    ):
        with refused("needs manage_access"):
            write()


def test_placing_an_object_needs_manage_access_on_it_and_all_that_it_confers(w, boss):
    bills, stray = Group.objects.create(name="bills", scope=w.acme), Note.objects.create()
    home = Group.objects.of(w.web)
    with refused("needs manage_access"):
        home.add(stray, by=boss)
    authz.grant(boss, ["manage_access", "view"], stray)
    with refused('"change"'):  # which the actor's own rule would give there
        home.add(stray, by=boss)
    bills.add(w.web_bill, by=boss)
    authz.grant(w.ann, "delete", bills)
    with refused('"delete"'):
        bills.add(w.app_bill, by=boss)


def test_ownership_that_comes_with_a_group_is_judged_too(w, boss):
    Doc.objects.create(crew=w.staff)
    with refused():
        w.staff.add(w.bob, by=boss)
    with refused("would go with"):
        w.staff.delete(by=boss)
    Group.objects.of(w.web).add(Note.objects.create(author=w.ann))
    Group.objects.of(w.app).add(w.bob, by=boss)
    with refused("do not hold it"):  # her ownership of the note had lapsed
        Group.objects.of(w.app).add(w.ann, by=boss)


def test_lifting_a_deny_is_a_grant_judged_without_it(w, boss):
    barred, role = (
        Group.objects.create(name="barred", scope=w.acme),
        Role.objects.create(name="r", scope=w.acme, actions=["delete"]),
    )
    barred.add(w.ann)
    w.staff.add_parent(barred)
    (rule,) = authz.deny(barred, role, Invoice)
    role.actions, rule.expires_at = [], days(1)
    for write in (
        lambda: authz.revoke(barred, role, Invoice, effect="deny", by=boss),
        lambda: barred.remove(w.ann, by=boss),
        lambda: barred.add(w.ann, expires_at=days(1), by=boss),
        lambda: w.staff.remove_parent(barred, by=boss),
        *(lambda each=each: each.delete(by=boss) for each in (barred, w.staff, role, rule)),
        *(lambda each=each: each.save(by=boss) for each in (role, rule)),
    ):
        with refused('"delete"'):
            write()
    authz.deny(boss, "view", Invoice, scope=w.web)
    assert authz.revoke(boss, "view", Invoice, effect="deny", by=boss) == 1
    for terms in {"scope": ROOT}, {"scope": w.web, "priority": 1}:
        authz.deny(boss, "view", Invoice, **terms)
        with refused("ROOT"):
            authz.revoke(boss, "view", Invoice, scope=terms["scope"], effect="deny", by=boss)


def test_a_name_that_a_rule_file_uses_cannot_be_taken(w, boss, file, file_store):
    rule = {"effect": "allow", "action": "delete", "resource": "*", "accessor": "group:chiefs"}
    file_store(file([rule | {"scope": f"billing.Account:{w.acme.pk}"}]), tables=True)
    w.staff.name = "chiefs"
    with refused("rule file"):
        w.staff.save(by=boss)
    w.staff.save()
    with refused('"delete"'):
        w.staff.add(boss, by=boss)


def test_a_superuser_is_exempt(w, user):
    root = user("root", is_superuser=True)
    assert authz.grant(w.ann, "*", EVERYTHING, scope=ROOT, priority=5, by=root)


WORDS = ["view", "change", "approve", "delete", "manage_access"]


def powers(world, later):
    """What each user may do to each object, now and when all that expires has expired."""
    objects = {name: world.rows[name] for name in world.things}
    found = set()
    for moment in (None, later):
        for name in world.users:
            inquiry = AccessorContext(world.rows[name], moment)
            prefetch_objects(inquiry, objects.values())
            found |= {
                (name, word, thing, moment)
                for thing, obj in objects.items()
                for word in WORDS
                if check.evaluate(inquiry, word, obj).allowed
            }
    return found


def random_write(world, by, home):
    rows, pick = world.rows, world.pick
    local = list(Group.objects.filter(scope=home))
    group, other = (pick(pick([local, local, Group.objects.all()])) for _ in range(2))
    person, role = rows[pick(world.users)], pick(Role.objects.all())
    thing = rows[pick(world.things)]
    target, word = pick([thing, thing, other, pick(MODELS), EVERYTHING]), pick([*WORDS, "*", role])
    ends = {"expires_at": pick([None, None, world.now + timedelta(minutes=30)])}

    def edit_role():
        role.actions = world.some([*WORDS, "*"], 2)
        role.save(by=by)

    return pick(
        [
            lambda: authz.grant(pick([person, group]), word, target, scope=home, by=by, **ends),
            lambda: authz.grant(person, word, thing, by=by, **ends),
            lambda: group.add(pick([person, thing]), by=by, **ends),
            lambda: group.add(person, by=by),
            lambda: group.add_parent(other, by=by),
            lambda: pick(GroupMember.objects.all()).delete(by=by),
            lambda: pick(RoleAccess.objects.all()).delete(by=by),
            lambda: [group.remove_parent(each, by=by) for each in group.parents.all()],
            lambda: role.add_include(pick(Role.objects.all()), by=by),
            edit_role,
        ]
    )


def play(random):
    """Gives the number of powers that people gained."""
    with transaction.atomic():
        world = RandomWorld(random)
        by, home = world.rows["ann"], world.rows[world.pick([*world.of(Org), *world.of(Team)])]
        by.is_active, by.is_superuser = True, False
        held = ["manage_access", *world.some([*WORDS, "*"], 4)]
        authz.grant(by, held, EVERYTHING, scope=home, priority=1)
        authz.grant(by, world.pick(WORDS), EVERYTHING, scope=home, expires_at=days(0.04))
        for name in ("red", "blue"):
            authz.grant(Group.objects.create(name=name, scope=home), world.pick(WORDS), EVERYTHING)
        Role.objects.create(name="local", scope=home)
        later = world.now + timedelta(days=1)
        before = powers(world, later)
        with transaction.atomic():  # the limit sets aside the denies that they manage
            for rule in RoleAccess.objects.filter(effect="deny"):
                with suppress(authz.PolicyError):
                    rule.delete(by=by)
            limit = {power[1:] for power in powers(world, later) if power[0] == "ann"}
            transaction.set_rollback(True)
        for _ in range(25):
            with suppress(authz.PolicyError):
                random_write(world, by, home)()
        gained = powers(world, later) - before
        assert {power for power in gained if power[1:] not in limit} == set()
        transaction.set_rollback(True)
        return len(gained)


@given(random=st.randoms(use_true_random=True))
def test_nobody_gains_what_the_administrator_could_not_do(db, random):
    play(random)


def test_the_random_writes_do_give_something(db):
    assert any(play(Random(seed)) for seed in range(5))
