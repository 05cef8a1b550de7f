"""The admin pages of the policy, as a tenant's administrator meets them."""

import pytest

from example_project.billing.models import Invoice
from goiter_authz import authz
from goiter_authz._policy_editor.identifiers import KINDS
from goiter_authz.models import AuditEntry, Group, Role, RoleAccess
from tests.writes.test_validation import policy

URL = "/admin/goiter_authz"
TABLES = ("group", "groupmember", "role", "roleaccess", "auditentry")
NASTY = '<script>alert("x")</script>\''


@pytest.fixture
def site(boss, client):
    client.force_login(boss)
    return client


def picks(site, kind, term=""):
    found = site.get(f"{URL}/roleaccess/pick/{kind}/", {"term": term}).json()["results"]
    return {each["id"]: each["text"] for each in found}


def test_staff_who_manage_nothing_get_no_page(w, user, client):
    client.force_login(user("clerk", is_staff=True))
    for tail in (*TABLES, "group/add", "roleaccess/explain"):
        assert client.get(f"{URL}/{tail}/").status_code == 403
    assert client.get(f"{URL}/roleaccess/pick/user/").status_code == 404


def test_no_page_or_picker_shows_another_tenant(w, site):
    shown = [site.get(f"{URL}/{table}/").text for table in TABLES]
    shown += [str(picks(site, kind, term)) for kind in KINDS for term in ("", "r", "x")]
    shown += [site.get(f"{URL}/roleaccess/add/", {"accessor": f"group:{w.rivals.pk}"}).text]
    assert [word for word in ("rita", "rivals", "Globex", "far-1") if word in "".join(shown)] == []
    for tail in ("change", "delete", "history"):
        assert site.get(f"{URL}/group/{w.rivals.pk}/{tail}/").status_code == 302
    assert site.get(f"{URL}/groupmember/", {"user__email__startswith": "r"}).status_code == 400


def test_someone_new_is_found_only_by_their_exact_name(w, site):
    assert (
        list(picks(site, "member", "rita"))
        == list(picks(site, "user", "rita@example.com"))
        == ["user:rita"]
    )
    assert picks(site, "user", "rit") == picks(site, "user", "RITA") == {}
    w.staff.add(w.ann)
    assert list(picks(site, "user", "an")) == ["user:ann"]


def test_a_refused_form_says_why_and_stores_nothing(w, site):
    before = policy()
    rule = {
        "effect": "allow",
        "accessor": f"group:{w.staff.pk}",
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
        ({"accessor": f"group:{w.rivals.pk}"}, "accessor", "that you can choose"),
        ({"scope": "root"}, "__all__", "needs manage_access"),
    ):
        errors = site.post(f"{URL}/roleaccess/add/", rule | change).context["adminform"].form.errors
        assert words in " ".join(errors[field])
    assert policy() == before
    assert site.post(f"{URL}/roleaccess/add/", rule).status_code == 302
    stored = RoleAccess.objects.get(group=w.staff)
    assert (
        site.post(
            f"{URL}/roleaccess/{stored.pk}/change/", rule | {"only_fields": "number"}
        ).status_code
        == 302
    )
    assert RoleAccess.objects.get(group=w.staff).fields == ["number"]


def test_a_group_keeps_the_parents_that_its_manager_cannot_see(w, site):
    w.staff.add_parent(secret := Group.objects.create(name="secret"))
    page = site.get(f"{URL}/group/{w.staff.pk}/change/").text
    assert ("a group elsewhere" in page, "secret" in page) == (True, False)
    assert site.post(f"{URL}/group/{w.staff.pk}/change/", {"name": "crew"}).status_code == 302
    assert list(Group.objects.get(name="crew").parents.all()) == [secret]


def test_a_delete_that_would_lift_a_deny_is_refused(w, site):
    authz.deny(w.staff, "delete", Invoice)
    before = policy()
    bulk = {"action": "delete_selected", "_selected_action": w.staff.pk}
    for url, body in (f"{URL}/group/{w.staff.pk}/delete/", {}), (f"{URL}/group/", bulk):
        assert "do not hold it" in site.post(url, body | {"post": "yes"}, follow=True).text
    assert policy() == before


def test_the_audit_is_read_only(w, site):
    entry = AuditEntry.objects.filter(summary='group "staff"').get()
    assert site.get(f"{URL}/auditentry/{entry.pk}/change/").status_code == 200
    for tail in (f"{entry.pk}/change", f"{entry.pk}/delete", "add"):
        assert site.post(f"{URL}/auditentry/{tail}/", {"post": "yes"}).status_code == 403


def test_lists_filter_by_scope_and_effect(w, site):
    authz.deny(w.ann, "view", Invoice, scope=w.web)
    for query in (
        {"scope": f"billing.Project:{w.web.pk}"},
        {"effect__exact": "deny"},
        {"q": "ann"},
    ):
        assert site.get(f"{URL}/roleaccess/", query).context["cl"].result_count == 1


def test_explain_keeps_to_the_tenant(w, site):
    def explain(**question):
        return site.get(
            f"{URL}/roleaccess/explain/", {"user": "user:rita", "action": "view"} | question
        )

    w.rivals.add_parent(bridge := Group.objects.create(name="bridge"))
    authz.grant(bridge, "view", Invoice, scope=w.acme)
    page = explain(target=f"billing.Invoice:{w.web_bill.pk}").text
    assert ("Allowed" in page, "a group elsewhere" in page, "rivals" in page) == (True, True, False)
    for target in (f"billing.Invoice:{w.far_bill.pk}", "billing.Invoice"):
        assert explain(target=target).context["answer"] is None


def test_the_access_page_shares_and_revokes(w, site, user, client):
    url = f"/admin/billing/invoice/{w.web_bill.pk}/access/"
    user("root", is_superuser=True)
    share = {"share": "1", "accessor": "user:ann", "actions": ["view"]}
    assert "do not hold it" in site.post(url, share | {"actions": ["view", "delete"]}).text
    assert not authz.can(w.ann, "view", w.web_bill)
    page = site.post(url, share, follow=True).text
    assert (">ann</a>" in page, ">root</a>" in page, "not shown: 1" in page) == (True, False, True)
    assert site.post(url, {"revoke": RoleAccess.objects.get(group=w.rivals).pk}).status_code == 404
    site.post(url, {"revoke": RoleAccess.objects.get(user=w.ann).pk})
    assert not authz.can(w.ann, "view", w.web_bill)
    assert site.get(f"/admin/billing/invoice/{w.far_bill.pk}/access/").status_code == 404
    authz.deny(w.boss, "manage_access", w.web_bill)
    assert site.get(url).status_code == 403


def test_markup_in_names_stays_text(w, site, user):
    Invoice.objects.update(number=NASTY[:20])
    w.acme.name = NASTY
    w.acme.save()
    group, person = Group.objects.create(name=NASTY, scope=w.acme), user(NASTY)
    role = Role.objects.create(name=NASTY, scope=w.acme, actions=["view", "<script>"])
    w.staff.add_parent(group)
    group.add(person, w.web_bill)
    (rule,) = authz.grant(group, role, group, description=NASTY)
    bill = f"billing.Invoice:{w.web_bill.pk}"
    pages = [f"{URL}/{table}/" for table in TABLES]
    pages += [
        f"/admin/billing/invoice/{w.web_bill.pk}/access/",
        f"{URL}/roleaccess/?scope=billing.Account:{w.acme.pk}",
    ]
    pages += [f"{URL}/roleaccess/explain/?user=user:{NASTY}&action=view&target={bill}"]
    for row in (group, w.staff, role, rule, group.memberships.first(), AuditEntry.objects.last()):
        pages += [f"{URL}/{row._meta.model_name}/{row.pk}/change/"]
    for url in (*pages, f"{URL}/group/{group.pk}/delete/"):
        page = site.get(url).text
        assert ("&lt;script&gt;" in page, "<script>" in page) == (True, False), url
