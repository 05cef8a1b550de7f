"""The example's invoice endpoint."""

from rest_framework.test import APIClient

from example_project.billing.models import Folder, Invoice
from goiter_authz import authz


def url(invoice=None):
    return f"/api/invoices/{invoice.pk}/" if invoice else "/api/invoices/"


def test_a_single_grant_opens_the_list_and_that_object(w, api):
    assert APIClient().get(url()).status_code == 401
    assert api.get(url()).status_code == 403
    authz.grant(w.ann, "view", w.web_bill)
    assert [row["number"] for row in api.get(url()).json()] == ["web-1"]
    assert api.get(url(w.web_bill)).status_code == 200


def test_a_hidden_row_reads_as_a_missing_one(w, api):
    authz.grant(w.ann, "view", w.web_bill)
    for method in (api.get, api.patch, api.put, api.delete):
        hidden, missing = method(url(w.far_bill)), method(url(Invoice(pk=9999)))
        assert (hidden.status_code, hidden.content) == (404, missing.content)
    assert api.delete(url(w.web_bill)).status_code == 403


def test_a_new_row_needs_add_where_it_goes_and_belongs_to_its_maker(w, api):
    authz.grant(w.ann, "view", authz.EVERYTHING, scope=w.acme)
    authz.grant(w.ann, "add", Invoice, scope=w.web)
    assert api.post(url(), {"number": "x", "project": w.app.pk}).status_code in (400, 403)
    forged = {"number": "x", "project": w.web.pk, "created_by": w.bob.pk}
    assert api.post(url(), forged).status_code in (400, 403)
    assert not Invoice.objects.filter(number="x").exists()
    assert api.post(url(), {"number": "x", "project": w.web.pk}).status_code == 201
    assert Invoice.objects.get(number="x").created_by == w.ann


def test_a_move_needs_add_at_the_destination(w, api):
    authz.grant(w.ann, ["view", "change"], authz.EVERYTHING, scope=w.acme)
    assert api.patch(url(w.web_bill), {"number": "new"}).status_code == 200
    assert api.patch(url(w.web_bill), {"project": w.app.pk}).status_code == 403
    assert Invoice.objects.get(number="new").project == w.web
    authz.grant(w.ann, "add", Invoice, scope=w.app)
    assert api.patch(url(w.web_bill), {"project": w.app.pk}).status_code == 200


def test_taking_ownership_needs_manage_access(w, api):
    authz.grant(w.ann, "*", Invoice, scope=w.acme)
    assert api.patch(url(w.web_bill), {"created_by": w.ann.pk}).status_code == 403
    authz.grant(w.ann, "manage_access", w.web_bill)
    assert api.patch(url(w.web_bill), {"created_by": w.ann.pk}).status_code == 200


def test_a_row_may_not_lie_in_two_tenants(w, api):
    authz.grant(w.ann, "*", authz.EVERYTHING, scope=authz.ROOT)
    folder = Folder.objects.create(project=w.far)
    body = {"number": "x", "project": w.web.pk, "folder": folder.pk}
    assert api.post(url(), body).status_code == 400
    assert api.put(url(w.web_bill), body).status_code == 400
    assert not Invoice.objects.filter(number="x").exists()
