"""The admin pages of the policy, as a tenant's administrator meets them."""

import pytest

from example_project.billing.models import Invoice
from goiter_authz import authz
from goiter_authz._policy_editor.identifiers import CATEGORIES_BY_FIELD_KIND
from goiter_authz.models import AuditEntry, Group, Role, RoleAccess
from tests.helpers import stored_policy

URL = "/admin/goiter_authz"
TABLES = ("group", "groupmember", "role", "roleaccess", "auditentry")
NASTY = '<script>alert("x")</script>\''


@pytest.fixture
def signed_in_client(acme_manager, client):
    client.force_login(acme_manager)
    return client


def picks(site, kind, term=""):
    found = site.get(f"{URL}/roleaccess/pick/{kind}/", {"term": term}).json()["results"]
    return {each["id"]: each["text"] for each in found}


def test_staff_who_manage_nothing_get_no_page(world, make_user, client):
    client.force_login(make_user("clerk", is_staff=True))
    for tail in (*TABLES, "group/add", "roleaccess/explain"):
        assert client.get(f"{URL}/{tail}/").status_code == 403
    assert client.get(f"{URL}/roleaccess/pick/user/").status_code == 404


def test_no_page_or_picker_shows_another_tenant(world, signed_in_client):
    shown = [signed_in_client.get(f"{URL}/{table}/").text for table in TABLES]
    shown += [
        str(picks(signed_in_client, kind, term))
        for kind in CATEGORIES_BY_FIELD_KIND
        for term in ("", "r", "x")
    ]
    shown += [
        signed_in_client.get(
            f"{URL}/roleaccess/add/", {"accessor": f"group:{world.rivals.pk}"}
        ).text
    ]
    assert [word for word in ("rita", "rivals", "Globex", "far-1") if word in "".join(shown)] == []
    for tail in ("change", "delete", "history"):
        assert signed_in_client.get(f"{URL}/group/{world.rivals.pk}/{tail}/").status_code == 302
    assert (
        signed_in_client.get(f"{URL}/groupmember/", {"user__email__startswith": "r"}).status_code
        == 400
    )


def test_someone_new_is_found_only_by_their_exact_name(world, signed_in_client):
    assert (
        list(picks(signed_in_client, "member", "rita"))
        == list(picks(signed_in_client, "user", "rita@example.com"))
        == ["user:rita"]
    )
    assert picks(signed_in_client, "user", "rit") == picks(signed_in_client, "user", "RITA") == {}
    world.staff.add(world.ann)
    assert list(picks(signed_in_client, "user", "an")) == ["user:ann"]


def test_a_refused_form_says_why_and_stores_nothing(world, signed_in_client):
    before = stored_policy()
    rule = {
        "effect": "allow",
        "accessor": f"group:{world.staff.pk}",
        "action": "view",
        "target": "billing.Invoice",
    }
    for change, field, words in (
        ({"action": "delete"}, "__all__", "do not hold it"),
        ({"priority": 1}, "__all__", "ROOT"),
        (
            {"conditions": '[{"equal": {"resource::stauts": []}}]'},
            "conditions",
            "Did you mean 'status'",
        ),
        ({"only_fields": "numbr"}, "only_fields", "Did you mean 'number'"),
        ({"accessor": f"group:{world.rivals.pk}"}, "accessor", "that you can choose"),
        ({"scope": "root"}, "__all__", "needs manage_access"),
    ):
        errors = (
            signed_in_client.post(f"{URL}/roleaccess/add/", rule | change)
            .context["adminform"]
            .form.errors
        )
        assert words in " ".join(errors[field])
    assert stored_policy() == before
    assert signed_in_client.post(f"{URL}/roleaccess/add/", rule).status_code == 302
    stored = RoleAccess.objects.get(group=world.staff)
    assert (
        signed_in_client.post(
            f"{URL}/roleaccess/{stored.pk}/change/", rule | {"only_fields": "number"}
        ).status_code
        == 302
    )
    assert RoleAccess.objects.get(group=world.staff).fields == ["number"]


def test_a_group_keeps_the_parents_that_its_manager_cannot_see(world, signed_in_client):
    world.staff.add_parent(secret := Group.objects.create(name="secret"))
    page = signed_in_client.get(f"{URL}/group/{world.staff.pk}/change/").text
    assert ("a group elsewhere" in page, "secret" in page) == (True, False)
    assert (
        signed_in_client.post(f"{URL}/group/{world.staff.pk}/change/", {"name": "crew"}).status_code
        == 302
    )
    assert list(Group.objects.get(name="crew").parents.all()) == [secret]


def test_a_delete_that_would_lift_a_deny_is_refused(world, signed_in_client):
    authz.deny(world.staff, "delete", Invoice)
    before = stored_policy()
    bulk = {"action": "delete_selected", "_selected_action": world.staff.pk}
    for url, body in (f"{URL}/group/{world.staff.pk}/delete/", {}), (f"{URL}/group/", bulk):
        assert (
            "do not hold it" in signed_in_client.post(url, body | {"post": "yes"}, follow=True).text
        )
    assert stored_policy() == before


def test_the_audit_is_read_only(world, signed_in_client):
    entry = AuditEntry.objects.filter(summary='group "staff"').get()
    assert signed_in_client.get(f"{URL}/auditentry/{entry.pk}/change/").status_code == 200
    for tail in (f"{entry.pk}/change", f"{entry.pk}/delete", "add"):
        assert (
            signed_in_client.post(f"{URL}/auditentry/{tail}/", {"post": "yes"}).status_code == 403
        )


def test_lists_filter_by_scope_and_effect(world, signed_in_client):
    authz.deny(world.ann, "view", Invoice, scope=world.web)
    for query in (
        {"scope": f"billing.Project:{world.web.pk}"},
        {"effect__exact": "deny"},
        {"q": "ann"},
    ):
        assert signed_in_client.get(f"{URL}/roleaccess/", query).context["cl"].result_count == 1


def test_explain_keeps_to_the_tenant(world, signed_in_client):
    def explain(**question):
        return signed_in_client.get(
            f"{URL}/roleaccess/explain/", {"user": "user:rita", "action": "view"} | question
        )

    world.rivals.add_parent(bridge := Group.objects.create(name="bridge"))
    authz.grant(bridge, "view", Invoice, scope=world.acme)
    page = explain(target=f"billing.Invoice:{world.web_bill.pk}").text
    assert ("Allowed" in page, "a group elsewhere" in page, "rivals" in page) == (True, True, False)
    for target in (f"billing.Invoice:{world.far_bill.pk}", "billing.Invoice"):
        assert explain(target=target).context["answer"] is None


def test_the_access_page_shares_and_revokes(world, signed_in_client, make_user, client):
    url = f"/admin/billing/invoice/{world.web_bill.pk}/access/"
    make_user("root", is_superuser=True)
    share = {"share": "1", "accessor": "user:ann", "actions": ["view"]}
    assert (
        "do not hold it" in signed_in_client.post(url, share | {"actions": ["view", "delete"]}).text
    )
    assert not authz.can(world.ann, "view", world.web_bill)
    page = signed_in_client.post(url, share, follow=True).text
    assert (">ann</a>" in page, ">root</a>" in page, "not shown: 1" in page) == (True, False, True)
    assert (
        signed_in_client.post(
            url, {"revoke": RoleAccess.objects.get(group=world.rivals).pk}
        ).status_code
        == 404
    )
    signed_in_client.post(url, {"revoke": RoleAccess.objects.get(user=world.ann).pk})
    assert not authz.can(world.ann, "view", world.web_bill)
    assert (
        signed_in_client.get(f"/admin/billing/invoice/{world.far_bill.pk}/access/").status_code
        == 404
    )
    authz.deny(world.boss, "manage_access", world.web_bill)
    assert signed_in_client.get(url).status_code == 403


def test_markup_in_names_stays_text(world, signed_in_client, make_user):
    Invoice.objects.update(number=NASTY[:20])
    world.acme.name = NASTY
    world.acme.save()
    group, person = Group.objects.create(name=NASTY, scope=world.acme), make_user(NASTY)
    role = Role.objects.create(name=NASTY, scope=world.acme, actions=["view", "<script>"])
    world.staff.add_parent(group)
    group.add(person, world.web_bill)
    (rule,) = authz.grant(group, role, group, description=NASTY)
    bill = f"billing.Invoice:{world.web_bill.pk}"
    pages = [f"{URL}/{table}/" for table in TABLES]
    pages += [
        f"/admin/billing/invoice/{world.web_bill.pk}/access/",
        f"{URL}/roleaccess/?scope=billing.Account:{world.acme.pk}",
    ]
    pages += [f"{URL}/roleaccess/explain/?user=user:{NASTY}&action=view&target={bill}"]
    for row in (
        group,
        world.staff,
        role,
        rule,
        group.memberships.first(),
        AuditEntry.objects.last(),
    ):
        pages += [f"{URL}/{row._meta.model_name}/{row.pk}/change/"]
    for url in (*pages, f"{URL}/group/{group.pk}/delete/"):
        page = signed_in_client.get(url).text
        assert ("&lt;script&gt;" in page, "<script>" in page) == (True, False), url
