"""The policy's pages, its API and its errors name nothing that is hidden from the manager."""

import pytest
from django.contrib.auth.models import Group as AuthGroup
from django.contrib.auth.models import Permission, User
from django.db import connection
from django.test.utils import CaptureQueriesContext

from example_project.billing.models import Invoice
from goiter_authz import authz
from goiter_authz.authz import EVERYTHING, ROOT
from goiter_authz.models import AuditEntry, Group, GroupMember, Role, RoleAccess
from tests.helpers import client_for, refused

URL = "/admin/goiter_authz"
SECRETS = ("zq-bill", "zq-group", "zq-django", "zq-project")


@pytest.fixture
def secrets(world, acme_manager, client):
    """Acme's policy names a project and an invoice that its manager may not view, and groups."""
    world.app.name, world.app_bill.number = "zq-project", "zq-bill"
    world.app.save()
    world.app_bill.save()
    world.bridge = Group.objects.create(name="zq-group")
    world.staff.add_parent(world.bridge)
    world.staff.add(world.app_bill, AuthGroup.objects.create(name="zq-django"), world.ann)
    world.bridge.add(world.bob)
    Group.objects.of(world.app).add(world.ann)
    Role.objects.create(name="local", scope=world.app)
    (world.rule,) = authz.grant(world.bridge, "view", world.app_bill)
    authz.deny(acme_manager, "view", EVERYTHING, scope=world.app, priority=1)
    client.force_login(acme_manager)


def everything_shown(world, client):
    urls = [f"/api/access/{table}/" for table in ("groups", "members", "roles", "rules")]
    for model in (Group, GroupMember, Role, RoleAccess, AuditEntry):
        table = f"{URL}/{model._meta.model_name}"
        urls.append(f"{table}/")
        for row in client.get(f"{table}/").context["cl"].result_list:
            urls.append(f"{table}/{row.pk}/change/")
    bill = f"billing.Invoice:{world.app_bill.pk}"
    urls += [
        f"{URL}/roleaccess/{world.rule.pk}/delete/",
        f"{URL}/roleaccess/{world.rule.pk}/history/",
        f"{URL}/roleaccess/explain/?user=user:bob&action=view&target={bill}",
        f"{URL}/roleaccess/pick/scope/",
        f"{URL}/roleaccess/pick/group/",
        f"{URL}/roleaccess/pick/target/?term=zq",
    ]
    responses = {url: client.get(url) for url in urls}
    assert {response.status_code for response in responses.values()} == {200}
    return {url: response.text for url, response in responses.items()}


def test_no_page_names_what_is_hidden(world, secrets, client):
    pages = everything_shown(world, client)
    assert [(url, word) for url in pages for word in SECRETS if word in pages[url]] == []
    authz.grant(world.boss, ["manage_access", "view"], EVERYTHING, scope=ROOT, priority=2)
    shown = "".join(everything_shown(world, client).values())
    assert [word for word in SECRETS if word not in shown] == []


def test_no_search_confirms_a_hidden_name(world, secrets, client):
    def counts():
        searches = [("roleaccess", "zq-group"), ("auditentry", "zq-bill")]
        pages = [client.get(f"{URL}/{table}/", {"q": word}) for table, word in searches]
        picks = client.get(f"{URL}/roleaccess/pick/subject/", {"term": "zq-bill"}).json()
        return [*(page.context["cl"].result_count for page in pages), len(picks["results"])]

    assert counts() == [0, 0, 0]
    authz.grant(world.boss, ["manage_access", "view"], EVERYTHING, scope=ROOT, priority=2)
    assert counts() == [1, 2, 1]


def test_a_change_is_reported_without_hidden_names_and_audited_with_them(world, secrets, client):
    membership = GroupMember.objects.get(auth_group__isnull=False)
    body = {"group": f"group:{world.staff.pk}", "member": f"auth_group:#{membership.auth_group_id}"}
    deleted = client.post(f"{URL}/roleaccess/{world.rule.pk}/delete/", {"post": "1"}, follow=True)
    changed = client.post(f"{URL}/groupmember/{membership.pk}/change/", body, follow=True).text
    assert "changed successfully" in changed and "deleted successfully" in deleted.text
    assert "zq-" not in changed + deleted.text + client.get("/admin/").text
    assert "zq-bill" in AuditEntry.objects.get(change="removed").summary


def test_explain_says_only_that_a_rule_managed_elsewhere_decides(world, acme_manager, client):
    authz.grant(world.rivals, "view", Invoice, scope=ROOT, description="zq-why")
    client.force_login(acme_manager)
    bill = f"billing.Invoice:{world.web_bill.pk}"
    url = f"{URL}/roleaccess/explain/?user=user:rita&action=view&target={bill}"
    answer = client.get(url).context["answer"]
    assert answer.allowed
    assert (answer.lines, answer.paths) == (["Decided by: a rule that you do not manage."], [])
    authz.grant(acme_manager, "manage_access", EVERYTHING, scope=ROOT)
    page = client.get(url).text
    assert "rivals" in page and "zq-why" in page


def test_a_validation_error_names_no_hidden_group(world, secrets):
    top = Group.objects.create(name="top", scope=world.acme)
    world.bridge.add_parent(top)
    world.staff.remove(world.app_bill)
    world.rule.delete()
    body = {"parents": [f"group:{world.staff.pk}"]}
    error = client_for(world.boss).patch(f"/api/access/groups/{top.pk}/", body).text
    assert "cycle" in error and "staff" in error and "zq-group" not in error
    with refused("cycle", "zq-group"):
        top.add_parent(world.staff)


@pytest.mark.parametrize("url", [f"{URL}/roleaccess/", f"{URL}/auditentry/", "/api/access/rules/"])
def test_hiding_takes_no_query_for_each_row(world, secrets, client, url):
    def count_queries():
        with CaptureQueriesContext(connection) as queries:
            client.get(url)
        return len(queries)

    count_queries()
    before = count_queries()
    for number in range(8):
        bill = Invoice.objects.create(project=world.app, number=f"more {number}")
        authz.grant(world.bridge, "view", bill)
    assert count_queries() == before


def test_the_order_of_the_audit_log_tells_nothing_of_a_hidden_name(world, secrets, client):
    def order(column):
        page = client.get(f"{URL}/auditentry/", {"o": column})
        return [entry.pk for entry in page.context["cl"].result_list]

    assert order("3") == order("-3") == order("-0")
    assert order("0") == order("-0")[::-1]


def test_a_warning_names_no_role_that_the_manager_may_not_grant(world, acme_manager):
    Role.objects.create(name="Layoffs", scope=world.acme, actions=["view"])
    authz.grant(world.ann, "manage_access", world.web_bill)
    bill = f"billing.Invoice:{world.web_bill.pk}"

    def answer(manager, accessor):
        body = {"effect": "deny", "accessor": accessor, "action": "layoffs", "target": bill}
        response = client_for(manager).post("/api/access/rules/", body)
        assert response.status_code == 201
        return response.text

    assert "Layoffs" not in answer(world.ann, "user:bob")
    assert "Layoffs" in answer(acme_manager, "user:ann")


def test_explain_names_django_permissions_only_at_root(world, acme_manager, client):
    world.bob.user_permissions.add(Permission.objects.get(codename="view_invoice"))
    client.force_login(acme_manager)
    bill = f"billing.Invoice:{world.web_bill.pk}"
    url = f"{URL}/roleaccess/explain/?user=user:bob&action=view&target={bill}"
    assert client.get(url).context["answer"].lines == ["No rule allows it."]
    authz.grant(acme_manager, "manage_access", EVERYTHING, scope=ROOT)
    assert "billing.view_invoice" in client.get(url).text


def test_a_history_gives_a_full_name_only_with_view_on_the_user(
    world, acme_manager, make_user, client, registrations
):
    authz.register(User)
    root = make_user("root", last_name="zq-surname", is_staff=True, is_superuser=True)
    page = f"{URL}/group/{world.staff.pk}"
    client.force_login(root)
    assert client.post(f"{page}/change/", {"name": "crew"}).status_code == 302
    client.force_login(acme_manager)
    assert "zq-surname" not in client.get(f"{page}/history/").text
    authz.grant(acme_manager, "view", root)
    assert "zq-surname" in client.get(f"{page}/history/").text


@pytest.mark.parametrize("hidden_by", ["object", "group", "scope"])
def test_deleting_a_hidden_row_does_not_reveal_its_name(
    world, acme_manager, make_user, client, hidden_by
):
    colleague = make_user("colleague", is_staff=True)
    authz.grant(colleague, ["manage_access", "view"], EVERYTHING, scope=world.acme)
    bill = Invoice.objects.create(project=world.app, number="zq-bill")
    authz.grant(world.ann, "view", bill)
    world.staff.add(acme_manager)
    if hidden_by == "scope":
        authz.deny(acme_manager, "view", EVERYTHING, scope=world.app, priority=1)
        world.app.delete()
    else:
        authz.deny(world.staff if hidden_by == "group" else acme_manager, "view", bill, priority=1)
        bill.delete()

    for reader, is_named in (acme_manager, False), (colleague, True):
        client.force_login(reader)
        assert ("zq-bill" in client.get(f"{URL}/auditentry/").text) == is_named
