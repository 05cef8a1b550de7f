"""No write through an API gives the writer more access, or gets round a deny."""

import pytest
from django.contrib.auth.models import Group as AuthGroup
from rest_framework import serializers

from example_project.billing.models import Account, Invoice, Project
from goiter_authz import authz
from goiter_authz.authz import AUTHENTICATED, EVERYTHING, ROOT
from goiter_authz.models import Group
from tests.office.models import Bill, Board, Seat, SecretBill, Team, Voucher
from tests.rest_framework.harness import Guarded, serializer_for


def make_manager(world):
    authz.grant(world.ann, "manage_access", EVERYTHING, scope=ROOT)


def test_rows_from_bulk_create_get_their_owner(world, api_client, serve_model):
    class Bulk(serializers.ListSerializer):
        def create(self, values):
            return Invoice.objects.bulk_create(Invoice(**row) for row in values)

    serve_model(
        serializer_for(Invoice, ["number", "project"], meta={"list_serializer_class": Bulk}),
        get_serializer=lambda self, **kwargs: Guarded.get_serializer(self, many=True, **kwargs),
    )
    authz.grant(world.ann, "view", Project, scope=world.acme)
    authz.grant(world.ann, "add", Invoice, scope=world.web)
    body = [{"number": "x", "project": project.pk} for project in (world.web, world.app)]
    assert api_client.post("/x/", body).status_code == 403
    assert api_client.post("/x/", body[:1] * 2).status_code == 201
    assert [row.created_by for row in Invoice.objects.filter(number="x")] == [world.ann] * 2


def test_a_cascade_meets_a_deny(world, api_client):
    authz.grant(world.ann, "*", Project, scope=world.acme)
    authz.deny(world.ann, "delete", Invoice, scope=world.web)
    assert api_client.delete(f"/api/projects/{world.web.pk}/").status_code == 403
    assert api_client.delete(f"/api/projects/{world.app.pk}/").status_code == 204
    assert sorted(Invoice.objects.values_list("number", flat=True)) == ["far-1", "web-1"]


def test_becoming_a_lead_needs_manage_access(office, api_client, serve_model):
    serve_model(serializer_for(Team, ["lead"]))
    authz.grant(office.ann, ["view", "change"], office.team)
    url, body = f"/x/{office.team.pk}/", {"lead": office.ann.pk}
    assert api_client.patch(url, body).status_code == 403
    assert not authz.can(office.ann, "view", office.unseen)
    make_manager(office)
    assert api_client.patch(url, body).status_code == 200


@pytest.mark.parametrize("name", ["editors", "seats"])
def test_joining_the_owners_needs_manage_access(world, api_client, serve_model, name):
    def take_seats(self, board, values):
        Seat.objects.bulk_create(Seat(board=board, **seat) for seat in values["seats"])
        return board

    board = Board.objects.create(account=world.acme)
    if name == "seats":
        seats = serializer_for(Seat, ["user"])(many=True)
        serve_model(serializer_for(Board, ["seats"], seats=seats, update=take_seats))
        body = {"seats": [{"user": world.ann.pk}]}
    else:
        serve_model(serializer_for(Board, ["editors"]))
        body = {"editors": [world.ann.pk]}
    authz.grant(world.ann, ["view", "change"], board)
    assert api_client.patch(f"/x/{board.pk}/", body).status_code == 403
    assert not authz.can(world.ann, "delete", board)
    make_manager(world)
    assert api_client.patch(f"/x/{board.pk}/", body).status_code == 200


def test_joining_an_auth_group_needs_manage_access(world, api_client, serve_model, registrations):
    authz.register(type(world.ann))
    serve_model(serializer_for(type(world.ann), ["groups"]))
    authz.grant(world.ann, ["view", "change"], world.ann, scope=ROOT)
    body = {"groups": [AuthGroup.objects.create(name="admins").pk]}
    assert api_client.patch(f"/x/{world.ann.pk}/", body).status_code == 403
    make_manager(world)
    assert api_client.patch(f"/x/{world.ann.pk}/", body).status_code == 200


def test_a_project_is_not_taken_to_another_tenant(world, api_client):
    authz.grant(world.ann, ["view", "change"], world.web)
    authz.deny(world.ann, "view", Invoice, scope=world.acme)
    authz.grant(world.ann, "*", EVERYTHING, scope=world.globex)
    url, body = f"/api/projects/{world.web.pk}/", {"account": world.globex.pk}
    assert api_client.patch(url, body).status_code == 403
    assert not authz.can(world.ann, "view", world.web_bill)
    make_manager(world)
    assert api_client.patch(url, body).status_code == 200


def test_a_row_is_not_moved_from_under_a_deny(world, api_client):
    authz.grant(world.ann, "*", EVERYTHING, scope=world.acme)
    authz.deny(world.ann, "view", Invoice, scope=world.web, fields=["amount"])
    url, body = f"/api/invoices/{world.web_bill.pk}/", {"project": world.app.pk}
    assert api_client.patch(url, body).status_code == 403
    assert "amount" not in api_client.get(url).json()
    make_manager(world)
    assert api_client.patch(url, body).status_code == 200


def test_a_deny_is_not_deleted_with_its_group(world, api_client):
    empty = Project.objects.create(account=world.acme)
    Group.objects.of(empty).add(world.ann)
    authz.grant(world.ann, "*", EVERYTHING, scope=world.acme)
    authz.deny(Group.objects.of(empty), "view", Invoice, scope=ROOT)
    assert api_client.delete(f"/api/projects/{empty.pk}/").status_code == 403
    assert not authz.can(world.ann, "view", world.web_bill)
    make_manager(world)
    assert api_client.delete(f"/api/projects/{empty.pk}/").status_code == 204


def test_a_changed_key_sheds_no_deny(office, api_client, serve_model):
    voucher = Voucher.objects.create(code="old", team=office.team, secret="hidden")
    serve_model(serializer_for(Voucher, ["code", "secret"]))
    authz.grant(office.ann, "*", EVERYTHING, scope=office.acme)
    authz.deny(office.ann, "view", voucher, fields=["secret"])
    assert api_client.patch("/x/old/", {"code": "new"}).status_code == 403
    assert not Voucher.objects.filter(code="new").exists()
    make_manager(office)
    assert api_client.patch("/x/old/", {"code": "new"}).status_code == 200


def test_a_deny_on_a_child_model_holds_for_its_parent(office, api_client, serve_model):
    plain = Bill.objects.create(team=office.team, name="plain")
    secret = SecretBill.objects.create(team=office.team, name="secret")
    authz.grant(office.ann, "*", Bill, scope=office.acme)
    authz.deny(office.ann, "*", SecretBill, scope=office.acme)
    for attributes in ({}, {"get_queryset": lambda self: Bill.objects.non_polymorphic()}):
        serve_model(serializer_for(Bill, ["name"]), **attributes)
        assert api_client.get("/x/").json() == [{"name": "plain"}]
        assert api_client.get(f"/x/{secret.pk}/").status_code == 404
        assert api_client.delete(f"/x/{secret.pk}/").status_code == 404
    assert api_client.delete(f"/x/{plain.pk}/").status_code == 204


def test_a_sign_up_rule_lets_no_stranger_in(world, api_client, example_settings):
    authz.grant(AUTHENTICATED, "add", Account, scope=ROOT)
    authz.grant(world.ann, "view", world.far_bill)
    url = "/api/projects/{}/invoices/"
    assert api_client.get(url.format(world.web.pk)).status_code == 404
    assert api_client.get(url.format(world.far.pk)).status_code == 200
