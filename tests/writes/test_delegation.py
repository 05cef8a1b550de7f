"""A write with by= gives only what the actor holds."""

from contextlib import suppress
from datetime import timedelta
from random import Random

import pytest
from django.contrib.auth.models import AnonymousUser
from django.db import transaction
from hypothesis import given
from hypothesis import strategies as st

from example_project.billing.models import Invoice, Note
from goiter_authz import authz
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._engine.checks import evaluate as check
from goiter_authz._engine.checks.prefetch import prefetch_objects
from goiter_authz.authz import EVERYTHING, ROOT
from goiter_authz.models import Group, GroupMember, Role, RoleAccess
from tests.helpers import days_from_now, refused
from tests.random_worlds import MODELS, RandomWorld
from tests.zoo.models import Doc, Org, Team


def test_a_grant_needs_manage_access_and_the_action(world, acme_manager):
    assert authz.grant(world.ann, "view", Invoice, scope=world.web, by=acme_manager)
    assert authz.deny(world.ann, "delete", world.web_bill, by=acme_manager)
    for actor in (world.ann, AnonymousUser()):
        with refused("needs manage_access"):
            authz.grant(world.bob, "view", world.web_bill, by=actor)
    for on, scope in (world.far_bill, world.globex), (Invoice, ROOT), (world.web_bill, ROOT):
        with refused("needs manage_access"):
            authz.grant(world.ann, "view", on, scope=scope, by=acme_manager)
    for action in (
        "delete",
        "*",
        "export",
        Role.objects.create(name="r", actions=["view", "delete"]),
    ):
        with refused("do not hold it"):
            authz.grant(world.ann, action, world.staff, by=acme_manager)
    for terms in {"priority": 1}, {"conditions": [{"exists": {"user::email": [True]}}]}:
        with refused("ROOT", "Conditions and priorities"):
            authz.deny(world.ann, "view", world.web_bill, by=acme_manager, **terms)
    with refused("needs manage_access"):
        authz.revoke(world.rivals, "view", world.far_bill, by=acme_manager)


def test_a_refusal_names_nothing_of_another_tenant(world, acme_manager):
    with pytest.raises(authz.AccessDenied, match="a hidden account") as error:
        authz.grant(world.rivals, "view", world.far_bill, by=acme_manager)
    assert "Globex" not in str(error.value)


def test_a_star_is_held_only_if_nothing_is_denied_and_reaches_no_bare_action(world, acme_manager):
    authz.grant(acme_manager, "*", EVERYTHING, scope=world.acme)
    authz.deny(acme_manager, "shred", world.app_bill)
    authz.deny(acme_manager, "view", world.web_bill, fields=["margin"])
    for action, on in ("*", world.app_bill), ("*", world.staff), ("view", world.web_bill):
        with refused("do not hold it"):
            authz.grant(world.ann, action, on, by=acme_manager)
    assert authz.grant(world.ann, "view", world.web_bill, fields=["number"], by=acme_manager)
    with refused('"contracts.cancel" on no target'):
        authz.grant(world.staff, "contracts.cancel", EVERYTHING, by=acme_manager)


@pytest.mark.parametrize("limit", ["rule", "membership", "object", "deny", "clock"])
def test_nothing_is_given_for_longer_than_it_is_held(world, acme_manager, limit):
    end, bills = days_from_now(2), Group.objects.create(name="bills", scope=world.acme)
    world.staff.add(acme_manager, expires_at=end if limit == "membership" else None)
    bills.add(world.web_bill, expires_at=end if limit == "object" else None)
    clock = [{"less_than": {"context::now": [end]}}] * (limit == "clock")
    authz.grant(
        world.staff, "pay", bills, expires_at=end if limit == "rule" else None, conditions=clock
    )
    if limit == "deny":
        authz.deny(
            acme_manager, "pay", world.web_bill, starts_at=end, expires_at=days_from_now(2.5)
        )
    for expires_at in (None, days_from_now(3)):
        with refused("for longer"):
            authz.grant(world.ann, "pay", world.web_bill, expires_at=expires_at, by=acme_manager)
    assert authz.grant(world.ann, "pay", world.web_bill, expires_at=end, by=acme_manager)


def test_joining_linking_and_editing_a_role_are_judged_as_what_they_confer(world, acme_manager):
    strong, weak = (
        Group.objects.create(name=n, scope=world.acme, by=acme_manager) for n in ("strong", "weak")
    )
    authz.grant(strong, "delete", Invoice)
    world.staff.add_parent(strong)
    role = Role.objects.create(name="clerk", scope=world.acme, actions=["view"], by=acme_manager)
    killer = Role.objects.create(
        name="killer", scope=world.acme, actions=["delete"], by=acme_manager
    )
    authz.grant(weak, role, Invoice, by=acme_manager)
    weak.add(world.ann, by=acme_manager)
    role.actions += ["delete"]
    for write in (
        lambda: world.staff.add(acme_manager, by=acme_manager),
        lambda: GroupMember.objects.create(group=strong, member=world.ann, by=acme_manager),
        lambda: weak.add_parent(world.staff, by=acme_manager),
        lambda: role.save(by=acme_manager),
        lambda: role.add_include(killer, by=acme_manager),
    ):
        with refused('"delete"'):
            write()
    everyone = Group.objects.create(name="everyone")
    for write in (
        lambda: weak.add_parent(everyone, by=acme_manager),
        lambda: everyone.add_parent(weak, by=acme_manager),
        lambda: world.rivals.delete(by=acme_manager),
        lambda: Role.objects.create(name="mine", by=acme_manager),
    ):
        with refused("needs manage_access"):
            write()


def test_placing_an_object_needs_manage_access_on_it_and_all_that_it_confers(world, acme_manager):
    bills, stray = Group.objects.create(name="bills", scope=world.acme), Note.objects.create()
    home = Group.objects.of(world.web)
    with refused("needs manage_access"):
        home.add(stray, by=acme_manager)
    authz.grant(acme_manager, ["manage_access", "view"], stray)
    with refused('"change"'):  # which the actor's own rule would give there
        home.add(stray, by=acme_manager)
    bills.add(world.web_bill, by=acme_manager)
    authz.grant(world.ann, "delete", bills)
    with refused('"delete"'):
        bills.add(world.app_bill, by=acme_manager)


def test_ownership_that_comes_with_a_group_is_judged_too(world, acme_manager):
    Doc.objects.create(crew=world.staff)
    with refused():
        world.staff.add(world.bob, by=acme_manager)
    with refused("would go with"):
        world.staff.delete(by=acme_manager)
    Group.objects.of(world.web).add(Note.objects.create(author=world.ann))
    Group.objects.of(world.app).add(world.bob, by=acme_manager)
    with refused("do not hold it"):  # her ownership of the note had lapsed
        Group.objects.of(world.app).add(world.ann, by=acme_manager)


def test_lifting_a_deny_is_a_grant_judged_without_it(world, acme_manager):
    barred, role = (
        Group.objects.create(name="barred", scope=world.acme),
        Role.objects.create(name="r", scope=world.acme, actions=["delete"]),
    )
    barred.add(world.ann)
    world.staff.add_parent(barred)
    (rule,) = authz.deny(barred, role, Invoice)
    role.actions, rule.expires_at = [], days_from_now(1)
    for write in (
        lambda: authz.revoke(barred, role, Invoice, effect="deny", by=acme_manager),
        lambda: barred.remove(world.ann, by=acme_manager),
        lambda: barred.add(world.ann, expires_at=days_from_now(1), by=acme_manager),
        lambda: world.staff.remove_parent(barred, by=acme_manager),
        *(
            lambda each=each: each.delete(by=acme_manager)
            for each in (barred, world.staff, role, rule)
        ),
        *(lambda each=each: each.save(by=acme_manager) for each in (role, rule)),
    ):
        with refused('"delete"'):
            write()
    authz.deny(acme_manager, "view", Invoice, scope=world.web)
    assert authz.revoke(acme_manager, "view", Invoice, effect="deny", by=acme_manager) == 1
    for terms in {"scope": ROOT}, {"scope": world.web, "priority": 1}:
        authz.deny(acme_manager, "view", Invoice, **terms)
        with refused("ROOT"):
            authz.revoke(
                acme_manager, "view", Invoice, scope=terms["scope"], effect="deny", by=acme_manager
            )


def test_a_name_that_a_rule_file_uses_cannot_be_taken(world, acme_manager, write_file, file_store):
    rule = {"effect": "allow", "action": "delete", "resource": "*", "accessor": "group:chiefs"}
    file_store(write_file([rule | {"scope": f"billing.Account:{world.acme.pk}"}]), tables=True)
    world.staff.name = "chiefs"
    with refused("rule file"):
        world.staff.save(by=acme_manager)
    world.staff.save()
    with refused('"delete"'):
        world.staff.add(acme_manager, by=acme_manager)


def test_a_superuser_is_exempt(world, make_user):
    root = make_user("root", is_superuser=True)
    assert authz.grant(world.ann, "*", EVERYTHING, scope=ROOT, priority=5, by=root)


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
        authz.grant(by, world.pick(WORDS), EVERYTHING, scope=home, expires_at=days_from_now(0.04))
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
