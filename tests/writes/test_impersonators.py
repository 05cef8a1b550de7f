"""An impersonation lasts only while it is allowed, and gives the real account nothing."""

import pytest
from django.contrib.auth.models import User

from example_project.billing.models import Invoice, Note
from goiter_authz import authz
from goiter_authz._tenancy.request import current_request
from goiter_authz.authz import AUTHENTICATED, EVERYTHING, ROOT
from goiter_authz.models import AuditEntry, Group, Role
from tests.helpers import refused, stored_policy


@pytest.fixture
def sam(world, acme_manager, make_user, example_settings, client):
    """Is in one of Acme's groups, and is signed in to ``client`` as Acme's manager."""
    sam = make_user("sam")
    world.helpers = Group.objects.create(name="helpers", scope=world.acme)
    world.helpers.add(sam)
    Group.objects.of(world.acme).add(world.ann, acme_manager)
    authz.grant(sam, "impersonate", User, scope=ROOT)
    client.force_login(sam)
    assert client.post("/hijack/acquire/", {"user_pk": acme_manager.pk}).status_code == 302
    return sam


@pytest.fixture
def during_request(sam, client, rf):
    request = rf.get("/")
    request.session = client.session
    with current_request.set_for_block(request):
        yield


@pytest.mark.parametrize("change", ["revoked", "promoted", "dismissed", "deactivated"])
def test_the_session_ends_once_it_could_not_start(world, sam, client, change):
    assert client.get("/api/access/rules/").status_code == 200
    if change == "revoked":
        authz.revoke(sam, "impersonate", User)
    elif change == "promoted":
        User.objects.filter(pk=world.boss.pk).update(is_superuser=True)
    else:
        user = sam if change == "dismissed" else world.boss
        User.objects.filter(pk=user.pk).update(is_active=False)
    assert client.get("/api/access/rules/").status_code == 403
    assert "_auth_user_id" not in client.session
    assert AuditEntry.objects.filter(change="ended", actor="sam", acting_as="boss").exists()


def test_support_does_not_follow_a_user_into_another_tenant(world, example_settings, client):
    # The user's own row is the rule's scope, so anything that they hold elsewhere is outside it.
    authz.grant(world.ann, "impersonate", world.bob, scope=world.bob)
    client.force_login(world.ann)
    assert client.post("/hijack/acquire/", {"user_pk": world.bob.pk}).status_code == 302
    question = {"action": "view", "target": f"billing.Invoice:{world.far_bill.pk}"}
    assert client.get("/api/access/may-i/", question).json() == {"allowed": False}
    authz.grant(world.bob, "view", world.far_bill)
    assert client.get("/api/access/may-i/", question).status_code == 403
    assert "_auth_user_id" not in client.session


def test_nothing_is_given_to_the_real_account(world, sam, during_request):
    boss = world.boss
    others, bills = (Group.objects.create(name=name, scope=world.acme) for name in ("a", "b"))
    others.add(world.ann)

    def writes(person, group):
        role, extra = (
            Role.objects.create(name=f"{name} {group}", scope=world.acme, actions=actions)
            for name, actions in (("held", []), ("extra", ["view"]))
        )
        shelf, barred = (
            Group.objects.create(name=f"{name} {group}", scope=world.acme)
            for name in ("shelf", "barred")
        )
        authz.grant(group, role, Invoice)
        authz.grant(group, "view", shelf)
        authz.deny(barred, "change", Invoice)
        barred.add(person)
        (deny,) = authz.deny(person, "view", world.app_bill)
        role.actions = ["view"]
        return (
            lambda: authz.grant(person, "view", world.web_bill, by=boss),
            lambda: authz.grant(group, "change", bills, by=boss),
            lambda: world.staff.add(person, by=boss),
            lambda: group.add_parent(world.staff, by=boss),
            lambda: shelf.add(world.web_bill, by=boss),
            lambda: role.save(by=boss),
            lambda: role.add_include(extra, by=boss),
            lambda: deny.delete(by=boss),
            lambda: barred.remove(person, by=boss),
        )

    for write in writes(sam, world.helpers):
        with refused("your own account"):
            write()
    with refused("your own account"):
        authz.grant(AUTHENTICATED, "view", world.web_bill, by=boss)
    for write in writes(world.ann, others):
        write()


def test_nor_through_the_admin_or_the_api(world, sam, client):
    before = stored_policy()
    body = {"group": f"group:{world.staff.pk}", "member": "user:sam"}
    assert "your own account" in client.post("/admin/goiter_authz/groupmember/add/", body).text
    assert "your own account" in client.post("/api/access/members/", body).text
    assert stored_policy() == before
    assert client.post("/api/access/members/", body | {"member": "user:ann"}).status_code == 201


def test_the_real_account_becomes_no_owner(world, sam, during_request):
    authz.grant(world.boss, "add", EVERYTHING, scope=world.acme)

    def writes(owner):
        return (
            lambda: Invoice.objects.filter(pk=world.web_bill.pk).update(created_by=owner),
            lambda: Invoice.objects.create(project=world.web, number="new", created_by=owner),
        )

    for write in writes(sam):
        with pytest.raises(authz.AccessDenied, match="may not give"), authz.acting_as(world.boss):
            write()
    for write in writes(world.ann):
        with authz.acting_as(world.boss):
            write()
    assert [bill.created_by for bill in Invoice.objects.exclude(created_by=None)] == [world.ann] * 2


@pytest.mark.parametrize("url", ["/", "/admin/billing/invoice/", "/api/invoices/"])
def test_no_door_lets_support_follow_a_user(world, example_settings, client, url):
    User.objects.update(is_staff=True)
    authz.grant(AUTHENTICATED, "view", world.web_bill)
    authz.grant(world.ann, "impersonate", world.bob, scope=world.bob)
    client.force_login(world.ann)
    client.post("/hijack/acquire/", {"user_pk": world.bob.pk})
    assert client.get(url).status_code == 200
    authz.grant(world.bob, "view", world.far_bill)
    assert client.get(url).status_code == 403


def test_nor_through_the_group_form_or_the_access_page(world, sam, client):
    group_url = f"/admin/goiter_authz/group/{world.staff.pk}/change/"
    access_url = f"/admin/billing/invoice/{world.web_bill.pk}/access/"

    def responses(person):
        return [
            client.post(group_url, {"name": "staff", "new_members": person}),
            client.post(access_url, {"share": "1", "accessor": person, "actions": "view"}),
        ]

    before = stored_policy()
    assert all("your own account" in response.text for response in responses("user:sam"))
    assert stored_policy() == before
    assert [response.status_code for response in responses("user:ann")] == [302, 302]


def test_only_the_real_accounts_own_note_is_kept_out_of_a_project(world, sam, during_request):
    sams, anns = (Note.objects.create(author=author) for author in (sam, world.ann))
    authz.grant(world.boss, ["*", "manage_access"], [sams, anns])
    project_group = Group.objects.of(world.app)
    with refused("your own account"):
        project_group.add(sams, by=world.boss)
    project_group.add(anns, by=world.boss)


def first_hop_only(*, hijacker, hijacked):
    return not hijacker.is_hijacked and hijacker.is_staff


def test_the_projects_own_check_is_repeated_as_it_was_first_asked(world, client, settings):
    settings.HIJACK_PERMISSION_CHECK = f"{__name__}.first_hop_only"
    User.objects.update(is_staff=True)
    client.force_login(world.ann)
    assert client.post("/hijack/acquire/", {"user_pk": world.bob.pk}).status_code == 302
    assert client.get("/admin/").status_code == 200
    User.objects.filter(pk=world.ann.pk).update(is_staff=False)
    assert client.get("/admin/").status_code == 403
