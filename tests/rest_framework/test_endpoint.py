"""The example's invoice endpoint."""

from rest_framework.test import APIClient

from example_project.billing.models import Folder, Invoice
from goiter_authz import authz


def url(invoice=None):
    return f"/api/invoices/{invoice.pk}/" if invoice else "/api/invoices/"


def test_a_single_grant_opens_the_list_and_that_object(world, api_client):
    assert APIClient().get(url()).status_code == 401
    assert api_client.get(url()).status_code == 403
    authz.grant(world.ann, "view", world.web_bill)
    assert [row["number"] for row in api_client.get(url()).json()] == ["web-1"]
    assert api_client.get(url(world.web_bill)).status_code == 200


def test_a_hidden_row_reads_as_a_missing_one(world, api_client):
    authz.grant(world.ann, "view", world.web_bill)
    for method in (api_client.get, api_client.patch, api_client.put, api_client.delete):
        hidden, missing = method(url(world.far_bill)), method(url(Invoice(pk=9999)))
        assert (hidden.status_code, hidden.content) == (404, missing.content)
    assert api_client.delete(url(world.web_bill)).status_code == 403


def test_a_new_row_needs_add_where_it_goes_and_belongs_to_its_maker(world, api_client):
    authz.grant(world.ann, "view", authz.EVERYTHING, scope=world.acme)
    authz.grant(world.ann, "add", Invoice, scope=world.web)
    assert api_client.post(url(), {"number": "x", "project": world.app.pk}).status_code in (
        400,
        403,
    )
    forged = {"number": "x", "project": world.web.pk, "created_by": world.bob.pk}
    assert api_client.post(url(), forged).status_code in (400, 403)
    assert not Invoice.objects.filter(number="x").exists()
    assert api_client.post(url(), {"number": "x", "project": world.web.pk}).status_code == 201
    assert Invoice.objects.get(number="x").created_by == world.ann


def test_a_move_needs_add_at_the_destination(world, api_client):
    authz.grant(world.ann, ["view", "change"], authz.EVERYTHING, scope=world.acme)
    assert api_client.patch(url(world.web_bill), {"number": "new"}).status_code == 200
    assert api_client.patch(url(world.web_bill), {"project": world.app.pk}).status_code == 403
    assert Invoice.objects.get(number="new").project == world.web
    authz.grant(world.ann, "add", Invoice, scope=world.app)
    assert api_client.patch(url(world.web_bill), {"project": world.app.pk}).status_code == 200


def test_taking_ownership_needs_manage_access(world, api_client):
    authz.grant(world.ann, "*", Invoice, scope=world.acme)
    assert api_client.patch(url(world.web_bill), {"created_by": world.ann.pk}).status_code == 403
    authz.grant(world.ann, "manage_access", world.web_bill)
    assert api_client.patch(url(world.web_bill), {"created_by": world.ann.pk}).status_code == 200


def test_a_row_may_not_lie_in_two_tenants(world, api_client):
    authz.grant(world.ann, "*", authz.EVERYTHING, scope=authz.ROOT)
    folder = Folder.objects.create(project=world.far)
    body = {"number": "x", "project": world.web.pk, "folder": folder.pk}
    assert api_client.post(url(), body).status_code == 400
    assert api_client.put(url(world.web_bill), body).status_code == 400
    assert not Invoice.objects.filter(number="x").exists()
