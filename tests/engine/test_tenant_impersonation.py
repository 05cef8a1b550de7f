"""An allow of impersonate that is not at ROOT. test_user_models.py runs it inside a tenant too."""

import pytest
from django.contrib.auth import get_user_model
from django.contrib.auth.models import Group as AuthGroup
from django.contrib.auth.models import Permission
from django.db import connection
from django.test.utils import CaptureQueriesContext

from example_project.billing.models import Invoice
from goiter_authz import authz
from goiter_authz.authz import AUTHENTICATED, EVERYTHING, ROOT
from goiter_authz.models import Group
from tests.helpers import may
from tests.people.models import Firm

User = get_user_model()
STAFF = [{"exists": {"user::last_login": [False]}}]


@pytest.fixture
def eve(w, user, registrations):
    """She holds things only in w.home: her firm, or else the scope that her own row is."""
    if hasattr(User, "firm"):
        authz.register(Firm)
        authz.register(User, scope="firm")
        w.home = Firm.objects.create()
        w.eve = user("eve", firm=w.home)
    else:
        authz.register(User)
        w.eve = w.home = user("eve")
    authz.grant(w.ann, "impersonate", EVERYTHING, scope=w.home)
    authz.grant(w.bob, "impersonate", w.eve, scope=w.home)
    Group.objects.of(w.home).add(w.eve)
    authz.grant(w.eve, "view", w.home, scope=w.home)
    authz.grant(AUTHENTICATED, "view", w.far_bill)
    authz.deny(w.eve, "change", w.far_bill)
    return w.eve


def reached(w):
    (answer,) = {may(each, "impersonate", w.eve) for each in (w.ann, w.bob)}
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
def test_it_reaches_nobody_who_holds_anything_outside(w, eve, holding):
    assert reached(w)
    OUTSIDE[holding](w)
    assert not reached(w)


def test_what_is_no_holding_of_hers_does_not_count(w, eve, settings):
    auth_group(eve)
    authz.grant(w.bob, "pay", w.far_bill, conditions=STAFF)
    authz.grant(AuthGroup.objects.create(name="others"), "pay", w.far_bill)
    Invoice.objects.create(project=w.far, created_by=eve)
    settings.GOITER_AUTHZ = {"OWNERSHIP": False}
    assert reached(w)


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
def test_the_rules_of_a_file_are_holdings_too(w, eve, file, file_store, rule, expected):
    if place := getattr(w, rule.get("scope", "root"), None):
        rule = rule | {"scope": f"{place._meta.label}:{place.pk}"}
    file_store(file([{"effect": "allow", "action": "pay", "resource": "*"} | rule]), tables=True)
    assert reached(w) == expected


def test_a_deny_and_a_root_allow_reach_her_whatever_she_holds(w, eve):
    OUTSIDE["rule"](w)
    for each in (w.ann, w.bob):
        authz.grant(each, "impersonate", User, scope=ROOT)
    assert reached(w)
    authz.deny(AUTHENTICATED, "impersonate", User, scope=w.home)
    assert not reached(w)


def test_many_users_cost_what_a_few_do(w, eve, user):
    def queries(count):
        where = {"firm": w.home} if w.home is not eve else {}
        people = [eve, *(user(f"{count}-{n}", **where) for n in range(count))]
        with CaptureQueriesContext(connection) as made:
            assert authz.can_each(w.ann, "impersonate", people)[0]
        return len(made)

    assert queries(3) >= queries(12)


def test_a_condition_narrows_the_rule_and_does_not_lift_the_fence(w, eve, user):
    cy, on_eve = user("cy"), [{"equal": {"resource::username": ["eve"]}}]
    authz.grant(cy, "impersonate", User, scope=w.home, conditions=on_eve)
    assert may(cy, "impersonate", eve)
    OUTSIDE["rule"](w)
    assert not may(cy, "impersonate", eve)
