"""What a view set's own actions may read and write."""

import pytest
from rest_framework.decorators import action
from rest_framework.response import Response

from example_project.billing.models import Invoice, Note, Project
from goiter_authz import authz
from goiter_authz.authz import EVERYTHING
from goiter_authz.rest_framework import _list_guard


@pytest.fixture
def serve_action(serve_viewset):
    """Routes a handler as the action "run"."""

    def serve(handler, method="post", detail=False, **attributes):
        def run(self, request, **kwargs):
            return Response(handler(self))

        serve_viewset(run=action(detail=detail, methods=[method])(run), **attributes)

    return serve


@pytest.fixture
def administrator(world):
    authz.grant(world.ann, "*", EVERYTHING, scope=world.acme)


def numbers(queryset):
    return sorted(invoice.number for invoice in queryset)


@pytest.mark.parametrize(
    "read",
    [
        lambda view: view.queryset,
        lambda view: view.queryset.all(),
        lambda view: view.queryset | view.queryset.none(),
        lambda view: Invoice.objects.filter(pk__in=view.queryset),
        lambda view: view.filter_queryset(view.queryset),
    ],
)
@pytest.mark.parametrize(
    "queryset",
    [Invoice.objects.all(), Invoice.objects, property(lambda view: Invoice.objects.all())],
    ids=["queryset", "manager", "property"],
)
def test_the_queryset_attribute_is_narrowed(
    world, api_client, administrator, serve_action, read, queryset
):
    serve_action(lambda view: numbers(read(view)), "get", queryset=queryset)
    assert api_client.get("/x/run/").json() == ["app-1", "web-1"]
    authz.grant(world.ann, "*", EVERYTHING, scope=world.globex)
    assert api_client.get("/x/run/").json() == ["app-1", "far-1", "web-1"]


def test_a_delete_from_the_attribute_stays_in_the_tenant(api_client, administrator, serve_action):
    serve_action(lambda view: view.queryset.delete()[0])
    assert api_client.post("/x/run/").json() == 2
    assert numbers(Invoice.objects.all()) == ["far-1"]


@pytest.mark.parametrize("queryset", [None, Invoice.objects.all()])
def test_a_queryset_that_the_view_assigns_is_narrowed(
    api_client, administrator, serve_action, queryset
):
    def get_queryset(self):
        self.queryset = Invoice.objects.exclude(number="web-1")
        return self.queryset

    def read(view):
        return [numbers(view.get_queryset()), numbers(view.queryset)]

    serve_action(read, "get", queryset=queryset, get_queryset=get_queryset)
    assert api_client.get("/x/run/").json() == [["app-1"], ["app-1"]]


def test_it_is_narrowed_once_and_only_if_it_is_used(
    world, api_client, administrator, serve_action, monkeypatch
):
    calls, narrow = [], _list_guard.narrow_for_view
    monkeypatch.setattr(
        _list_guard, "narrow_for_view", lambda *args: calls.append(1) or narrow(*args)
    )
    for handler, expected in (
        (lambda view: [view.get_object().pk, view.get_object().pk], 0),
        (lambda view: view.queryset.model.__name__, 0),
        (lambda view: view.get_queryset().count(), 1),
        (lambda view: view.filter_queryset(view.queryset).count() + len(view.queryset), 1),
    ):
        calls.clear()
        serve_action(handler, detail=True)
        assert api_client.post(f"/x/{world.web_bill.pk}/run/").status_code == 200
        assert len(calls) == expected
    assert api_client.post(f"/x/{world.far_bill.pk}/run/").status_code == 404


@pytest.mark.parametrize("method", ["get", "post"])
def test_an_export_shows_no_hidden_field(world, api_client, administrator, serve_action, method):
    serve_action(lambda view: list(view.queryset.values("margin")), method)
    assert len(getattr(api_client, method)("/x/run/").json()) == 2
    authz.deny(world.ann, "view", world.web_bill, fields=["margin"])
    assert getattr(api_client, method)("/x/run/").status_code == 403


@pytest.mark.parametrize("method", ["get", "post"])
@pytest.mark.parametrize(
    "write",
    [
        lambda world: Invoice.objects.update(status="paid"),
        lambda world: Invoice.objects.all().delete()[0],
        lambda world: Invoice.objects.create(project=world.far).pk,
        lambda world: Invoice.objects.filter(project=world.web).update(project=world.app),
    ],
)
def test_an_action_stands_in_only_where_it_is_allowed(
    world, api_client, serve_action, write, method
):
    serve_action(lambda view: write(world), method)
    authz.grant(world.ann, ["view", "run"], Invoice, scope=world.web)
    before = list(Invoice.objects.order_by("pk").values())
    assert getattr(api_client, method)("/x/run/").status_code == 403
    assert list(Invoice.objects.order_by("pk").values()) == before
    authz.grant(world.ann, ["view", "run"], Invoice, scope=authz.ROOT)
    assert getattr(api_client, method)("/x/run/").status_code == 200


def test_an_action_changes_its_object_and_other_models_freely(world, api_client, serve_action):
    def approve(view):
        invoice = view.get_object()
        for status in ("approved", "paid"):  # the first save ends the rule's condition
            invoice.status = status
            invoice.save()
        Note.objects.create(text="approved")
        Project.objects.update(name="touched")

    serve_action(approve, detail=True)
    drafts = [{"equal": {"resource::status": ["draft"]}}]
    authz.grant(world.ann, ["view", "run"], world.web_bill, conditions=drafts)
    assert api_client.post(f"/x/{world.web_bill.pk}/run/").status_code == 200
    assert (Invoice.objects.get(status="paid"), Note.objects.count()) == (world.web_bill, 1)


def test_an_action_that_stands_for_change_does_not_delete(world, api_client, serve_action):
    def remove(view):
        view.get_object().delete()

    serve_action(remove, "delete", detail=True, authz_actions={"run": "change"})
    authz.grant(world.ann, ["view", "change"], world.web_bill)
    assert api_client.delete(f"/x/{world.web_bill.pk}/run/").status_code == 403
    authz.grant(world.ann, "delete", world.web_bill)
    assert api_client.delete(f"/x/{world.web_bill.pk}/run/").status_code == 200


def test_a_renamed_destroy_needs_its_own_action_and_no_deny(world, api_client, serve_viewset):
    serve_viewset(authz_actions={"destroy": "archive"})
    authz.grant(world.ann, "view", Invoice, scope=world.acme)
    assert api_client.delete(f"/x/{world.web_bill.pk}/").status_code == 403
    authz.grant(world.ann, "archive", Invoice, scope=world.acme)
    authz.deny(world.ann, "delete", world.app_bill)
    assert api_client.delete(f"/x/{world.app_bill.pk}/").status_code == 403
    assert api_client.delete(f"/x/{world.web_bill.pk}/").status_code == 204
