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
def signed_in_client(world, client):
    """Ann views Acme, and changes one invoice."""
    world.ann.is_staff = True
    world.ann.save()
    authz.grant(world.ann, "view", EVERYTHING, scope=world.acme)
    authz.grant(world.ann, "change", world.web_bill)
    client.force_login(world.ann)
    return client


def stored():
    return [list(model.objects.order_by("pk").values()) for model in (Project, Folder, Invoice)]


def form_of(bill, **changes):
    values = {"number": bill.number, "project": bill.project_id, "status": bill.status}
    return values | {"amount": 0, "margin": 0} | changes


def test_lists_filters_choices_and_labels_show_no_other_tenant(world, signed_in_client):
    secret = Folder.objects.create(project=world.far, name="far-folder")
    search = "/admin/autocomplete/?app_label=billing&model_name=invoice&field_name=project"
    change = f"{URL}/invoice/{world.web_bill.pk}/change/"
    pages = [
        signed_in_client.get(url) for url in (f"{URL}/invoice/", f"{URL}/folder/", change, search)
    ]
    pages.append(
        signed_in_client.post(
            change, form_of(world.web_bill, folder=secret.pk, project=world.far.pk)
        )
    )
    assert set(pages[-1].context["adminform"].form.errors) == {"folder", "project"}
    assert [page.status_code for page in pages] == [200] * 5
    assert ["far" in page.text for page in pages] == [False] * 5
    assert ">app</a>" in pages[0].text and "app" in pages[3].text
    for tail in ("change", "history", "delete"):
        assert signed_in_client.get(f"{URL}/invoice/{world.far_bill.pk}/{tail}/").status_code in (
            302,
            403,
        )


def test_a_change_is_judged_by_object_and_a_move_at_its_destination(world, signed_in_client):
    def post(bill, **changes):
        return signed_in_client.post(f"{URL}/invoice/{bill.pk}/change/", form_of(bill, **changes))

    before = stored()
    assert post(world.app_bill, number="x").status_code == 403
    assert "may not save this" in post(world.web_bill, project=world.app.pk).text
    assert "may not save this" in post(world.web_bill, created_by=world.ann.pk).text
    assert post(world.web_bill, _saveasnew="1").status_code == 403
    authz.grant(world.ann, "add", Invoice, scope=world.app)
    assert "may not save this" in post(world.web_bill, _saveasnew="1").text
    assert stored() == before
    assert (
        post(world.web_bill, _saveasnew="1", project=world.app.pk, number="copy").status_code == 302
    )
    assert Invoice.objects.get(number="copy").created_by == world.ann


def test_a_hidden_field_is_in_no_form_column_search_filter_or_history(world, signed_in_client):
    Invoice.objects.update(margin="777.77")
    authz.deny(world.ann, "*", world.web_bill, fields=["margin"])
    authz.deny(world.ann, "change", world.web_bill, fields=["amount"])
    change = f"{URL}/invoice/{world.web_bill.pk}/change/"
    assert (
        "777.77"
        not in signed_in_client.get(f"{URL}/invoice/").text + signed_in_client.get(change).text
    )
    assert signed_in_client.get(f"{URL}/invoice/", {"q": "777"}).context["cl"].result_count == 0
    assert signed_in_client.get(f"{URL}/invoice/", {"margin__gt": 1}).status_code == 400
    assert signed_in_client.get(f"{URL}/invoice/{world.web_bill.pk}/history/").status_code == 403
    assert (
        signed_in_client.post(change, form_of(world.web_bill, number="new", amount=5)).status_code
        == 302
    )
    bill = Invoice.objects.get(number="new")
    assert (bill.amount, str(bill.margin)) == (0, "777.77")


def test_an_action_needs_its_right_on_every_selected_row(world, signed_in_client):
    def run(action, *bills, **more):
        body = {"action": action, "_selected_action": [bill.pk for bill in bills], "post": "yes"}
        signed_in_client.post(f"{URL}/invoice/", body | more)

    before = stored()
    run("approve", world.web_bill)
    authz.grant(world.ann, ["approve", "delete"], world.web_bill)
    for action in ("approve", "delete_selected"):
        run(action, world.web_bill, world.app_bill)
        run(action, world.web_bill, select_across="1")
        run(action, world.far_bill)
    assert stored() == before
    run("approve", world.web_bill)
    assert Invoice.objects.get(status="approved") == world.web_bill


def formset(prefix, *rows, initial):
    body = {
        f"{prefix}-{n}-{key}": value for n, row in enumerate(rows) for key, value in row.items()
    }
    return body | {f"{prefix}-TOTAL_FORMS": len(rows), f"{prefix}-INITIAL_FORMS": initial}


def test_list_editable_changes_only_what_may_be_changed(world, signed_in_client):
    for bill in (world.web_bill, world.app_bill, world.far_bill):
        signed_in_client.post(
            f"{URL}/invoice/",
            formset("form", {"id": bill.pk, "status": "paid"}, initial=1) | {"_save": "1"},
        )
    assert Invoice.objects.get(status="paid") == world.web_bill


def test_inline_rows_are_judged_in_their_own_right(world, signed_in_client):
    other, hidden = (
        Invoice.objects.create(project=world.web, number=n) for n in ("other", "unseen")
    )
    authz.deny(world.ann, "view", hidden)
    authz.grant(world.ann, "change", world.web)
    authz.grant(world.ann, "delete", world.web_bill)
    authz.grant(world.ann, "add", Invoice, scope=world.app)
    url, before = f"{URL}/project/{world.web.pk}/change/", stored()
    assert "unseen" not in signed_in_client.get(url).text

    def post(row, initial=1):
        rows = formset(
            "invoices", {"number": "x", "amount": 0, "status": "draft"} | row, initial=initial
        )
        signed_in_client.post(url, {"name": "web", "account": world.acme.pk} | rows)

    for row in (
        {"id": other.pk},
        {"id": other.pk, "DELETE": "on"},
        {"id": hidden.pk},
        {"id": world.far_bill.pk},
    ):
        post(row)
    post({}, initial=0)
    assert stored() == before
    post({"id": world.web_bill.pk})
    assert Invoice.objects.get(number="x") == world.web_bill


def test_the_delete_page_names_no_hidden_row_that_two_cascades_reach(world, signed_in_client):
    outer = Folder.objects.create(project=world.app, name="outer-folder")
    inner = Folder.objects.create(project=world.app, parent=outer, name="inner-folder")
    authz.grant(world.ann, "*", authz.EVERYTHING, scope=world.acme)
    url = f"{URL}/project/{world.app.pk}/delete/"
    assert "inner-folder" in signed_in_client.get(url).text
    authz.deny(world.ann, "view", inner)
    page = signed_in_client.get(url).text
    assert "outer-folder" in page
    assert "inner-folder" not in page


def test_the_delete_page_names_no_hidden_row_and_needs_delete_on_each(world, signed_in_client):
    authz.grant(world.ann, "delete", world.app)
    authz.deny(world.ann, "view", world.app_bill)
    url = f"{URL}/project/{world.app.pk}/delete/"
    assert signed_in_client.post(url, {"post": "yes"}).status_code == 403
    authz.grant(world.ann, "delete", world.app_bill)
    page = signed_in_client.get(url).text
    assert ("app-1" in page, "(not shown)" in page) == (False, True)
    assert signed_in_client.post(url, {"post": "yes"}).status_code == 302


def test_a_drag_needs_add_where_it_ends(world, signed_in_client):
    node, shut, opened = (Folder.objects.create(project=world.web, name=n) for n in "abc")
    authz.grant(world.ann, "change", Folder, scope=world.acme)
    authz.grant(world.ann, "add", Folder, scope=opened)

    def drag(onto):
        body = {
            "cmd": "move_node",
            "cut_item": node.pk,
            "pasted_on": onto.pk,
            "position": "last-child",
        }
        return signed_in_client.post(f"{URL}/folder/", body).text

    before = stored()
    assert drag(shut).startswith("FAIL")
    assert stored() == before
    assert "successfully" not in signed_in_client.get(f"{URL}/folder/").text
    assert drag(opened).startswith("OK")
    assert Folder.objects.get(pk=node.pk).parent == opened


def test_an_inline_neither_shows_a_hidden_field_nor_deletes_past_it(
    world, signed_in_client, monkeypatch
):
    class Projects(AuthzInlineMixin, admin.TabularInline):
        model = Project
        fields = ["name"]

    monkeypatch.setattr(admin.site.get_model_admin(Account), "inlines", [Projects])
    monkeypatch.setattr(InvoiceInline, "get_fields", lambda *arguments: ["number", "margin"])
    Invoice.objects.update(margin="777.77")
    authz.deny(world.ann, "view", world.web_bill, fields=["margin"])
    assert "777.77" not in signed_in_client.get(f"{URL}/project/{world.web.pk}/change/").text
    authz.grant(world.ann, ["change", "delete"], [world.acme, world.app])
    body = {"name": "Acme"} | formset(
        "projects", {"id": world.app.pk, "name": "app", "DELETE": "on"}, initial=1
    )
    assert (
        "may not delete"
        in signed_in_client.post(f"{URL}/account/{world.acme.pk}/change/", body).text
    )
    authz.grant(world.ann, "delete", world.app_bill)
    assert signed_in_client.post(f"{URL}/account/{world.acme.pk}/change/", body).status_code == 302


def test_an_admins_own_code_may_name_a_hidden_field(world, signed_in_client, monkeypatch):
    class Form(forms.ModelForm):
        def clean(self):
            assert self.cleaned_data["margin"] == 7

    model_admin, url = (
        admin.site.get_model_admin(Invoice),
        f"{URL}/invoice/{world.web_bill.pk}/change/",
    )
    monkeypatch.setattr(model_admin, "form", Form)
    monkeypatch.setattr(model_admin, "prepopulated_fields", {"number": ["margin"]})
    Invoice.objects.update(margin=7)
    authz.deny(world.ann, "*", world.web_bill, fields=["margin"])
    assert "margin" not in signed_in_client.get(url).text
    assert signed_in_client.post(url, form_of(world.web_bill)).status_code == 302
