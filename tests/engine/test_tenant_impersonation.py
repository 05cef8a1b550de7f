"""An allow of impersonate that is not at ROOT. test_user_models.py runs it inside a tenant too."""

import pytest
from django.contrib.auth import get_user_model
from django.contrib.auth.models import Group as AuthGroup
from django.contrib.auth.models import Permission
from django.db import connection
from django.test.utils import CaptureQueriesContext
from hijack.signals import hijack_started

from example_project.billing.models import Invoice
from goiter_authz import authz
from goiter_authz.authz import AUTHENTICATED, EVERYTHING, ROOT
from goiter_authz.models import AuditEntry, Group
from tests.helpers import may
from tests.people.models import Firm

User = get_user_model()
STAFF = [{"exists": {"user::last_login": [False]}}]


@pytest.fixture
def eve(world, make_user, registrations):
    """She holds things only in w.home: her firm, or else the scope that her own row is."""
    if hasattr(User, "firm"):
        authz.register(Firm)
        authz.register(User, scope="firm")
        world.home = Firm.objects.create()
        world.eve = make_user("eve", firm=world.home)
    else:
        authz.register(User)
        world.eve = world.home = make_user("eve")
    authz.grant(world.ann, "impersonate", EVERYTHING, scope=world.home)
    authz.grant(world.bob, "impersonate", world.eve, scope=world.home)
    Group.objects.of(world.home).add(world.eve)
    authz.grant(world.eve, "view", world.home, scope=world.home)
    authz.grant(AUTHENTICATED, "view", world.far_bill)
    authz.deny(world.eve, "change", world.far_bill)
    return world.eve


def reached(world):
    (answer,) = {may(each, "impersonate", world.eve) for each in (world.ann, world.bob)}
    return answer


def auth_group(person):
    person.groups.add(team := AuthGroup.objects.create(name="team"))
    return team


OUTSIDE = {
    "rule": lambda w: authz.grant(w.eve, "view", w.far_bill),
    "root rule": lambda w: authz.grant(w.eve, "view", Invoice, scope=ROOT),
    "condition": lambda w: authz.grant(AUTHENTICATED, "pay", w.far_bill, conditions=STAFF),
    "group": lambda w: Group.objects.of(w.far).add(w.eve),
    "parent": lambda w: Group.objects.of(w.home).add_parent(Group.objects.create(name="all")),
    "auth group": lambda w: authz.grant(auth_group(w.eve), "view", w.far_bill),
    "ownership": lambda w: Invoice.objects.create(project=w.far, created_by=w.eve),
    "permission": lambda w: w.eve.user_permissions.add(Permission.objects.first()),
    "group's permission": lambda w: auth_group(w.eve).permissions.add(Permission.objects.first()),
}


@pytest.mark.parametrize("holding", OUTSIDE)
def test_it_reaches_nobody_who_holds_anything_outside(world, eve, holding):
    assert reached(world)
    OUTSIDE[holding](world)
    assert not reached(world)


def test_what_is_no_holding_of_hers_does_not_count(world, eve, settings):
    auth_group(eve)
    authz.grant(world.bob, "pay", world.far_bill, conditions=STAFF)
    authz.grant(AuthGroup.objects.create(name="others"), "pay", world.far_bill)
    Invoice.objects.create(project=world.far, created_by=eve)
    settings.GOITER_AUTHZ = {"OWNERSHIP": False}
    assert reached(world)


@pytest.mark.parametrize(
    ("rule", "expected"),
    [
        ({"accessor": "user:eve", "scope": "root"}, False),
        ({"accessor": "user:eve", "scope": "far"}, False),
        ({"conditions": STAFF}, False),
        ({"accessor": "user:eve", "scope": "home"}, True),
        ({"accessor": "user:eve", "scope": "root", "effect": "deny"}, True),
        ({"accessor": "user:bob", "scope": "root"}, True),
        ({}, True),
    ],
)
def test_the_rules_of_a_file_are_holdings_too(world, eve, write_file, file_store, rule, expected):
    if place := getattr(world, rule.get("scope", "root"), None):
        rule = rule | {"scope": f"{place._meta.label}:{place.pk}"}
    file_store(
        write_file([{"effect": "allow", "action": "pay", "resource": "*"} | rule]), tables=True
    )
    assert reached(world) == expected


def test_a_deny_and_a_root_allow_reach_her_whatever_she_holds(world, eve):
    OUTSIDE["rule"](world)
    for each in (world.ann, world.bob):
        authz.grant(each, "impersonate", User, scope=ROOT)
    assert reached(world)
    authz.deny(AUTHENTICATED, "impersonate", User, scope=world.home)
    assert not reached(world)


def test_many_users_cost_what_a_few_do(world, eve, make_user):
    def queries(count):
        where = {"firm": world.home} if world.home is not eve else {}
        people = [eve, *(make_user(f"{count}-{n}", **where) for n in range(count))]
        with CaptureQueriesContext(connection) as made:
            assert authz.can_each(world.ann, "impersonate", people)[0]
        return len(made)

    assert queries(3) >= queries(12)


def test_a_condition_narrows_the_rule_and_does_not_lift_the_fence(world, eve, make_user):
    cy, on_eve = make_user("cy"), [{"equal": {"resource::username": ["eve"]}}]
    authz.grant(cy, "impersonate", User, scope=world.home, conditions=on_eve)
    assert may(cy, "impersonate", eve)
    OUTSIDE["rule"](world)
    assert not may(cy, "impersonate", eve)


def test_an_impersonation_is_audited_in_the_tenant_of_the_users_row(world, eve):
    Group.objects.of(world.home).remove(eve)
    hijack_started.send(None, hijacker=world.ann, hijacked=eve, request=None)
    entry = AuditEntry.objects.get(kind="impersonation")
    assert entry.scope_id == (str(world.home.pk) if hasattr(User, "firm") else "")
