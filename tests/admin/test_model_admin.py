"""Each side door of the stock admin, tried by someone who should not get through."""

import pytest
from django import forms
from django.contrib import admin

from example_project.billing.admin import InvoiceInline
from example_project.billing.models import Account, Folder, Invoice, Project
from goiter_authz import authz
from goiter_authz.admin import AuthzInlineMixin
from goiter_authz.authz import EVERYTHING

URL = "/admin/billing"


@pytest.fixture
def site(w, client):
    """Ann views Acme, and changes one invoice."""
    w.ann.is_staff = True
    w.ann.save()
    authz.grant(w.ann, "view", EVERYTHING, scope=w.acme)
    authz.grant(w.ann, "change", w.web_bill)
    client.force_login(w.ann)
    return client


def stored():
    return [list(model.objects.order_by("pk").values()) for model in (Project, Folder, Invoice)]


def form_of(bill, **changes):
    values = {"number": bill.number, "project": bill.project_id, "status": bill.status}
    return values | {"amount": 0, "margin": 0} | changes


def test_lists_filters_choices_and_labels_show_no_other_tenant(w, site):
    secret = Folder.objects.create(project=w.far, name="far-folder")
    search = "/admin/autocomplete/?app_label=billing&model_name=invoice&field_name=project"
    change = f"{URL}/invoice/{w.web_bill.pk}/change/"
    pages = [site.get(url) for url in (f"{URL}/invoice/", f"{URL}/folder/", change, search)]
    pages.append(site.post(change, form_of(w.web_bill, folder=secret.pk, project=w.far.pk)))
    assert set(pages[-1].context["adminform"].form.errors) == {"folder", "project"}
    assert [page.status_code for page in pages] == [200] * 5
    assert ["far" in page.text for page in pages] == [False] * 5
    assert ">app</a>" in pages[0].text and "app" in pages[3].text
    for tail in ("change", "history", "delete"):
        assert site.get(f"{URL}/invoice/{w.far_bill.pk}/{tail}/").status_code in (302, 403)


def test_a_change_is_judged_by_object_and_a_move_at_its_destination(w, site):
    def post(bill, **changes):
        return site.post(f"{URL}/invoice/{bill.pk}/change/", form_of(bill, **changes))

    before = stored()
    assert post(w.app_bill, number="x").status_code == 403
    assert "may not save this" in post(w.web_bill, project=w.app.pk).text
    assert "may not save this" in post(w.web_bill, created_by=w.ann.pk).text
    assert post(w.web_bill, _saveasnew="1").status_code == 403
    authz.grant(w.ann, "add", Invoice, scope=w.app)
    assert "may not save this" in post(w.web_bill, _saveasnew="1").text
    assert stored() == before
    assert post(w.web_bill, _saveasnew="1", project=w.app.pk, number="copy").status_code == 302
    assert Invoice.objects.get(number="copy").created_by == w.ann


def test_a_hidden_field_is_in_no_form_column_search_filter_or_history(w, site):
    Invoice.objects.update(margin="777.77")
    authz.deny(w.ann, "*", w.web_bill, fields=["margin"])
    authz.deny(w.ann, "change", w.web_bill, fields=["amount"])
    change = f"{URL}/invoice/{w.web_bill.pk}/change/"
    assert "777.77" not in site.get(f"{URL}/invoice/").text + site.get(change).text
    assert site.get(f"{URL}/invoice/", {"q": "777"}).context["cl"].result_count == 0
    assert site.get(f"{URL}/invoice/", {"margin__gt": 1}).status_code == 400
    assert site.get(f"{URL}/invoice/{w.web_bill.pk}/history/").status_code == 403
    assert site.post(change, form_of(w.web_bill, number="new", amount=5)).status_code == 302
    bill = Invoice.objects.get(number="new")
    assert (bill.amount, str(bill.margin)) == (0, "777.77")


def test_an_action_needs_its_right_on_every_selected_row(w, site):
    def run(action, *bills, **more):
        body = {"action": action, "_selected_action": [bill.pk for bill in bills], "post": "yes"}
        site.post(f"{URL}/invoice/", body | more)

    before = stored()
    run("approve", w.web_bill)
    authz.grant(w.ann, ["approve", "delete"], w.web_bill)
    for action in ("approve", "delete_selected"):
        run(action, w.web_bill, w.app_bill)
        run(action, w.web_bill, select_across="1")
        run(action, w.far_bill)
    assert stored() == before
    run("approve", w.web_bill)
    assert Invoice.objects.get(status="approved") == w.web_bill


def formset(prefix, *rows, initial):
    body = {
        f"{prefix}-{n}-{key}": value for n, row in enumerate(rows) for key, value in row.items()
    }
    return body | {f"{prefix}-TOTAL_FORMS": len(rows), f"{prefix}-INITIAL_FORMS": initial}


def test_list_editable_changes_only_what_may_be_changed(w, site):
    for bill in (w.web_bill, w.app_bill, w.far_bill):
        site.post(
            f"{URL}/invoice/",
            formset("form", {"id": bill.pk, "status": "paid"}, initial=1) | {"_save": "1"},
        )
    assert Invoice.objects.get(status="paid") == w.web_bill


def test_inline_rows_are_judged_in_their_own_right(w, site):
    other, hidden = (Invoice.objects.create(project=w.web, number=n) for n in ("other", "unseen"))
    authz.deny(w.ann, "view", hidden)
    authz.grant(w.ann, "change", w.web)
    authz.grant(w.ann, "delete", w.web_bill)
    authz.grant(w.ann, "add", Invoice, scope=w.app)
    url, before = f"{URL}/project/{w.web.pk}/change/", stored()
    assert "unseen" not in site.get(url).text

    def post(row, initial=1):
        rows = formset(
            "invoices", {"number": "x", "amount": 0, "status": "draft"} | row, initial=initial
        )
        site.post(url, {"name": "web", "account": w.acme.pk} | rows)

    for row in (
        {"id": other.pk},
        {"id": other.pk, "DELETE": "on"},
        {"id": hidden.pk},
        {"id": w.far_bill.pk},
    ):
        post(row)
    post({}, initial=0)
    assert stored() == before
    post({"id": w.web_bill.pk})
    assert Invoice.objects.get(number="x") == w.web_bill


def test_the_delete_page_names_no_hidden_row_and_needs_delete_on_each(w, site):
    authz.grant(w.ann, "delete", w.app)
    authz.deny(w.ann, "view", w.app_bill)
    url = f"{URL}/project/{w.app.pk}/delete/"
    assert site.post(url, {"post": "yes"}).status_code == 403
    authz.grant(w.ann, "delete", w.app_bill)
    page = site.get(url).text
    assert ("app-1" in page, "(not shown)" in page) == (False, True)
    assert site.post(url, {"post": "yes"}).status_code == 302


def test_a_drag_needs_add_where_it_ends(w, site):
    node, shut, opened = (Folder.objects.create(project=w.web, name=n) for n in "abc")
    authz.grant(w.ann, "change", Folder, scope=w.acme)
    authz.grant(w.ann, "add", Folder, scope=opened)

    def drag(onto):
        body = {
            "cmd": "move_node",
            "cut_item": node.pk,
            "pasted_on": onto.pk,
            "position": "last-child",
        }
        return site.post(f"{URL}/folder/", body).text

    before = stored()
    assert drag(shut).startswith("FAIL")
    assert stored() == before
    assert "successfully" not in site.get(f"{URL}/folder/").text
    assert drag(opened).startswith("OK")
    assert Folder.objects.get(pk=node.pk).parent == opened


def test_an_inline_neither_shows_a_hidden_field_nor_deletes_past_it(w, site, monkeypatch):
    class Projects(AuthzInlineMixin, admin.TabularInline):
        model = Project
        fields = ["name"]

    monkeypatch.setattr(admin.site.get_model_admin(Account), "inlines", [Projects])
    monkeypatch.setattr(InvoiceInline, "get_fields", lambda *arguments: ["number", "margin"])
    Invoice.objects.update(margin="777.77")
    authz.deny(w.ann, "view", w.web_bill, fields=["margin"])
    assert "777.77" not in site.get(f"{URL}/project/{w.web.pk}/change/").text
    authz.grant(w.ann, ["change", "delete"], [w.acme, w.app])
    body = {"name": "Acme"} | formset(
        "projects", {"id": w.app.pk, "name": "app", "DELETE": "on"}, initial=1
    )
    assert "may not delete" in site.post(f"{URL}/account/{w.acme.pk}/change/", body).text
    authz.grant(w.ann, "delete", w.app_bill)
    assert site.post(f"{URL}/account/{w.acme.pk}/change/", body).status_code == 302


def test_an_admins_own_code_may_name_a_hidden_field(w, site, monkeypatch):
    class Form(forms.ModelForm):
        def clean(self):
            assert self.cleaned_data["margin"] == 7

    model_admin, url = admin.site.get_model_admin(Invoice), f"{URL}/invoice/{w.web_bill.pk}/change/"
    monkeypatch.setattr(model_admin, "form", Form)
    monkeypatch.setattr(model_admin, "prepopulated_fields", {"number": ["margin"]})
    Invoice.objects.update(margin=7)
    authz.deny(w.ann, "*", w.web_bill, fields=["margin"])
    assert "margin" not in site.get(url).text
    assert site.post(url, form_of(w.web_bill)).status_code == 302
