"""What may be stored, and that a refused write stores nothing."""

from datetime import datetime, timedelta
from itertools import pairwise

import pytest
from django.db import IntegrityError, transaction
from django.utils import timezone

from example_project.billing.models import Invoice
from goiter_authz import authz
from goiter_authz.authz import EVERYTHING, ROOT
from goiter_authz.models import Group, GroupMember, Role, RoleAccess
from goiter_authz.models._references import unfiltered
from tests.helpers import refused
from tests.zoo.models import Contract, Doc, Memo, Org, Tag, Team


def chain(model, length):
    return [model.objects.create(name=f"n{number}") for number in range(length)]


def test_a_cycle_of_groups_is_refused_by_every_route(db):
    a, b, c = chain(Group, 3)
    a.add_parent(b)
    b.add_parent(c)
    with refused("cycle", "n0", "n1", "n2", "Remove"):
        c.add_parent(a)
    with refused("cycle"):
        a.add_parent(a)
    with refused("cycle"), transaction.atomic():
        c.parents.add(a)
    with refused("cycle"), transaction.atomic():
        a.children.add(c)


def test_a_cycle_of_roles_is_refused(db):
    a, b = chain(Role, 2)
    a.includes.add(b)
    with refused("cycle", "roles"), transaction.atomic():
        b.includes.add(a)


def test_a_link_that_joins_two_chains_into_too_long_a_one_is_refused(db):
    groups = chain(Group, 12)
    for child, parent in [*pairwise(groups[:6]), *pairwise(groups[6:])]:
        child.add_parent(parent)
    with refused("11 links", "MAX_DEPTH", "n0", "n11"):
        groups[5].add_parent(groups[6])
    groups[5].add_parent(groups[7])


def test_nothing_may_tie_two_tenants(world):
    ours, theirs = (
        Group.objects.create(name="g", scope=each) for each in (world.web, world.globex)
    )
    their_role = Role.objects.create(name="r", scope=world.globex)
    for write in (
        lambda: ours.add_parent(theirs),
        lambda: ours.add(world.app_bill, world.far_bill),
        lambda: GroupMember.objects.create(group=ours, member=world.far_bill),
        lambda: authz.grant(ours, "view", [world.web_bill, world.far_bill]),
        lambda: authz.grant(ours, "view", theirs),
        lambda: authz.grant(ours, their_role, Invoice),
        lambda: authz.deny(ours, "view", Invoice, scope=world.far),
        lambda: authz.grant(world.ann, "view", world.web_bill, scope=world.globex),
    ):
        with refused("two tenants", "Acme", "Globex", "ROOT"):
            write()


def test_an_unregistered_model_is_refused(world):
    tag, group = Tag.objects.create(), Group.objects.create(name="g")
    for write in (
        lambda: authz.grant(world.ann, "view", [world.web_bill, tag]),
        lambda: authz.grant(world.ann, "view", Tag, scope=ROOT),
        lambda: authz.grant(world.ann, "view", Invoice, scope=tag),
        lambda: group.add(world.ann, tag),
        lambda: Group.objects.of(tag),
    ):
        with refused("zoo.Tag", "authz.register"):
            write()


@pytest.mark.parametrize("target", [Invoice, EVERYTHING])
def test_nobody_grants_in_all_tenants_by_omission(world, target):
    for accessor in (world.ann, Group.objects.create(name="root"), authz.AUTHENTICATED):
        with refused("no scope", "scope=authz.ROOT"):
            authz.grant(accessor, "view", target)
    with refused("scope=None"):
        authz.grant(world.ann, "view", target, scope=None)


def test_a_scope_that_is_gone_is_refused(world):
    type(world.far).objects.filter(pk=world.far.pk).delete()
    with refused("no project"):
        authz.grant(world.ann, "view", Invoice, scope=world.far)
    with refused("no project"):
        Group.objects.create(name="g", scope=world.far)


def test_an_omitted_scope_comes_from_the_target_and_then_the_accessor(world):
    people, box = Group.objects.create(name="p", scope=world.web), Group.objects.create(name="box")

    def scope(accessor, target):
        return authz.grant(accessor, "view", target)[0].scope

    assert scope(people, world.app_bill) == world.acme
    assert scope(world.ann, Doc.objects.create()) is ROOT
    assert scope(people, Group.objects.of(world.app)) == world.app
    assert scope(people, box) == scope(people, Invoice) == world.web
    assert scope(world.ann, box) is ROOT


@pytest.mark.parametrize(
    ("terms", "word"),
    [
        ({"actions": ""}, "one word"),
        ({"actions": "view change"}, "list"),
        ({"actions": []}, "No action"),
        ({"actions": "billing.view_project"}, "billing.Project"),
        ({"priority": "1"}, "priority"),
        ({"expires_at": datetime(2030, 1, 1)}, "time zone"),
        ({"starts_at": timezone.now(), "expires_at": timezone.now() - timedelta(1)}, "never"),
        ({"description": "\0"}, "cannot store"),
        ({"on": Invoice()}, "not saved"),
        ({"accessor": "ann"}, "cannot hold"),
    ],
)
def test_a_bad_value_is_named(world, terms, word):
    with refused(word):
        authz.grant(**{"accessor": world.ann, "actions": "view", "on": world.web_bill} | terms)


def test_granting_twice_stores_one_rule(world):
    first = authz.grant(world.ann, "view", Invoice, scope=ROOT)
    assert authz.grant(world.ann, ["read", "billing.view_invoice"], Invoice, scope=ROOT) == first
    with pytest.raises(IntegrityError), transaction.atomic():
        RoleAccess.objects.create(accessor=world.ann, action="view", target=Invoice)
    assert RoleAccess.objects.count() == 1


def test_revoke_takes_the_match_in_one_scope_or_in_all(world):
    for scope in (world.web, world.app, world.far):
        authz.grant(world.ann, ["view", "change"], Invoice, scope=scope)
    authz.deny(world.ann, "view", Invoice, scope=world.web)
    assert authz.revoke(world.ann, "view", Invoice, scope=world.web) == 1
    assert authz.revoke(world.ann, "read", Invoice) == 2
    assert RoleAccess.objects.count() == 4


@pytest.mark.parametrize("model", [Group, Role])
def test_a_name_is_unique_in_its_scope_and_exact(world, model):
    for scope in (ROOT, world.acme):
        for name in ("team", "Team", "téam", "team "):
            model.objects.create(name=name, scope=scope)
        with refused('"team"', "already"):
            model.objects.create(name="team", scope=scope)
        with pytest.raises(IntegrityError), transaction.atomic():
            model.objects.bulk_create([model(name="team", scope=scope)])
    assert model.objects.filter(name="team").count() == 2


@pytest.mark.parametrize(
    "columns",
    [
        {"user": None},
        {"audience": "anyone"},
        {"action": ""},
        {"effect": "Allow"},
        {"target_int": None},
    ],
)
def test_the_database_refuses_a_malformed_rule(world, columns):
    authz.grant(world.ann, "view", world.web_bill)
    with pytest.raises(IntegrityError), transaction.atomic():
        unfiltered(RoleAccess).update(**columns)


def test_a_scope_that_a_child_model_adds_is_its_tenant(world):
    ours, theirs = Org.objects.create(code="ours"), Org.objects.create(code="theirs")
    contract = Contract.objects.create(org=theirs)
    staff = Group.objects.of(ours)
    with refused("two tenants"):
        authz.grant(staff, "view", contract)
    assert authz.grant(world.ann, "view", contract)[0].scope == theirs


@pytest.mark.parametrize("step", [1, -1])
def test_a_model_and_its_object_in_one_call_are_two_rules(world, step):
    odd = Memo.objects.create(slug="None")
    for row in world.web_bill, odd, Team.objects.create():
        RoleAccess.objects.all().delete()
        made = authz.deny(world.ann, "view", [row, type(row)][::step], scope=authz.ROOT)
        assert [RoleAccess.objects.get(pk=each.pk).target for each in made][::step] == [
            row,
            type(row),
        ]
