"""Denies aimed at administrators, strangers, and actions that have no target."""

import pytest
from django.contrib.auth.models import Group as AuthGroup
from django.contrib.auth.models import User

from example_project.billing.models import Invoice
from goiter_authz import authz
from goiter_authz.authz import AUTHENTICATED, EVERYTHING, ROOT
from goiter_authz.models import Group, GroupMember, Role, RoleAccess
from goiter_authz.models._references import unfiltered
from tests.helpers import client_for, refused, stored_policy

ADMIN = "/admin/goiter_authz"
API = "/api/access"


@pytest.mark.parametrize("door", ["python", "admin", "api"])
@pytest.mark.parametrize("scope_name", ["acme", "web_bill"])
def test_an_administrator_lifts_overlapping_denies(world, acme_manager, client, door, scope_name):
    world.staff.add(acme_manager)
    authz.grant(acme_manager, "*", EVERYTHING, scope=world.acme)
    authz.grant(world.ann, "manage_access", world.web_bill)
    terms = {"on": world.web_bill, "scope": getattr(world, scope_name), "by": world.ann}
    denies = authz.deny(world.staff, ["view", "*"], **terms)
    denies += authz.deny(acme_manager, ["*", "manage_access"], **terms)
    with refused():
        authz.grant(world.bob, "view", world.web_bill, by=acme_manager)

    client.force_login(acme_manager)
    for deny in denies:
        if door == "python":
            deny.delete(by=acme_manager)
        elif door == "admin":
            client.post(f"{ADMIN}/roleaccess/{deny.pk}/delete/", {"post": "yes"})
        else:
            assert client_for(acme_manager).delete(f"{API}/rules/{deny.pk}/").status_code == 204
    assert not RoleAccess.objects.filter(effect="deny").exists()
    assert authz.grant(world.bob, "view", world.web_bill, by=acme_manager)


@pytest.mark.parametrize("actions", [["*"], ["*", "impersonate"]])
def test_impersonate_makes_no_deny_unliftable(world, acme_manager, registrations, actions):
    authz.register(User)
    authz.grant(acme_manager, "*", EVERYTHING, scope=world.acme)
    authz.grant(world.bob, "impersonate", EVERYTHING, scope=ROOT)
    authz.grant(world.ann, "manage_access", world.web)
    role = Role.objects.create(name="all", scope=world.web, actions=actions, by=world.ann)
    (deny,) = authz.deny(AUTHENTICATED, role, EVERYTHING, scope=world.web, by=world.ann)
    assert client_for(acme_manager).delete(f"{API}/rules/{deny.pk}/").status_code == 204

    authz.grant(acme_manager, "manage_access", world.ann)
    (on_a_user,) = authz.deny(world.bob, "impersonate", world.ann)
    with refused('cannot give "impersonate"'):
        on_a_user.delete(by=acme_manager)


def test_a_deny_that_cannot_be_lifted_keeps_the_others(world, acme_manager):
    (plain,) = authz.deny(acme_manager, "view", Invoice, scope=world.web)
    (firm,) = authz.deny(acme_manager, "manage_access", EVERYTHING, scope=world.web, priority=1)
    with refused("needs manage_access"):
        plain.delete(by=acme_manager)
    assert client_for(acme_manager).get(f"{API}/rules/{plain.pk}/").status_code == 404
    firm.delete()
    assert plain.delete(by=acme_manager)[0] == 1


@pytest.mark.parametrize("action", ["approve", "contracts.cancel"])
def test_an_action_with_no_target_must_be_held(world, acme_manager, action):
    authz.grant(acme_manager, "*", EVERYTHING, scope=world.acme)
    role = Role.objects.create(name="clerk", scope=world.acme)
    authz.grant(world.staff, role, EVERYTHING)
    role.actions = [action]
    with refused("on no target"):
        authz.grant(world.staff, action, EVERYTHING, by=acme_manager)
    with refused("on no target"):
        role.save(by=acme_manager)
    assert authz.grant(world.staff, action, Invoice, by=acme_manager)
    assert authz.grant(world.staff, "delete", EVERYTHING, by=acme_manager)
    authz.grant(acme_manager, action, EVERYTHING, scope=world.acme)
    assert authz.grant(world.staff, action, EVERYTHING, by=acme_manager)


def test_lifting_a_deny_of_everything_uncovers_nothing_that_the_actor_lacks(world, acme_manager):
    authz.grant(acme_manager, "*", EVERYTHING, scope=world.acme)
    authz.grant(world.ann, "contracts.cancel", EVERYTHING, scope=ROOT)
    (on_ann,) = authz.deny(world.ann, "*", EVERYTHING, scope=world.acme)
    (on_bob,) = authz.deny(world.bob, "*", EVERYTHING, scope=world.acme)
    with refused('"contracts.cancel" on no target'):
        on_ann.delete(by=acme_manager)
    assert on_bob.delete(by=acme_manager)[0] == 1


def test_a_deny_with_stale_fields_is_lifted_as_a_deny_of_every_field(world, acme_manager):
    authz.deny(acme_manager, "view", Invoice, scope=ROOT, fields=["margin"])
    (stale,) = authz.deny(world.ann, "view", world.web_bill, fields=["number"])
    (sound,) = authz.deny(world.bob, "view", world.web_bill, fields=["number"])
    unfiltered(RoleAccess).filter(pk=stale.pk).update(fields=["number", "gone"])
    with refused("do not hold it"):
        stale.delete(by=acme_manager)
    assert sound.delete(by=acme_manager)[0] == 1


@pytest.fixture
def rita(world, acme_manager, settings):
    """A user of Globex, where strangers may not be named. Ann belongs to one of Acme's projects."""
    settings.GOITER_AUTHZ = {"ADD_STRANGERS": False}
    Group.objects.of(world.web).add(world.ann)
    return User.objects.get(username="rita")


def test_a_manager_names_no_stranger(world, acme_manager, rita):
    def writes(person):
        return (
            lambda: authz.grant(person, "view", world.web_bill, by=acme_manager),
            lambda: authz.deny(person, "change", world.web_bill, by=acme_manager),
            lambda: GroupMember.objects.create(group=world.staff, member=person, by=acme_manager),
            lambda: world.staff.add(person, by=acme_manager),
        )

    for stranger in (rita, world.bob, AuthGroup.objects.create(name="support")):
        for write in writes(stranger):
            with refused("already belong"):
                write()
    for write in writes(world.ann):
        write()
    authz.grant(acme_manager, "manage_access", EVERYTHING, scope=ROOT)
    for write in writes(rita):
        write()


def test_the_admin_and_the_api_do_not_find_a_stranger(world, acme_manager, rita, client):
    client.force_login(acme_manager)
    api = client_for(acme_manager)
    group = f"group:{world.staff.pk}"
    before = stored_policy()
    answers = []
    for name in ("rita", "nobody"):
        body = {"group": group, "member": f"user:{name}"}
        assert client.post(f"{ADMIN}/groupmember/add/", body).status_code == 200
        assert client.get(f"{ADMIN}/roleaccess/pick/user/", {"term": name}).json()["results"] == []
        answers.append(api.post(f"{API}/members/", body).text.replace(name, ""))
    assert answers[0] == answers[1]
    assert stored_policy() == before
    assert api.post(f"{API}/members/", {"group": group, "member": "user:ann"}).status_code == 201


@pytest.mark.parametrize("door", ["member", "group", "rule", "share", "api"])
def test_no_form_takes_a_stranger(world, acme_manager, rita, client, door):
    bill = f"billing.Invoice:{world.web_bill.pk}"
    client.force_login(acme_manager)

    def is_stored(person):
        rule = {"effect": "allow", "accessor": person, "action": "view", "target": bill}
        share = {"share": "1", "accessor": person, "actions": "view"}
        url, body = {
            "member": (
                f"{ADMIN}/groupmember/add/",
                {"group": f"group:{world.staff.pk}", "member": person},
            ),
            "group": (
                f"{ADMIN}/group/{world.staff.pk}/change/",
                {"name": "staff", "new_members": person},
            ),
            "rule": (f"{ADMIN}/roleaccess/add/", rule),
            "share": (f"/admin/billing/invoice/{world.web_bill.pk}/access/", share),
            "api": (f"{API}/rules/", rule),
        }[door]
        before = stored_policy()
        client.post(url, body)
        return stored_policy() != before

    assert not is_stored("user:rita")
    assert is_stored("user:ann")
