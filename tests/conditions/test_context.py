"""Where context values come from, and that nothing remembered outlives them."""

import base64
from datetime import datetime
from decimal import Decimal

import pytest
from asgiref.sync import async_to_sync
from django.core.exceptions import ImproperlyConfigured
from django.db import transaction
from django.db.models import Q
from django.http import JsonResponse
from django.test import AsyncClient
from django.urls import path
from rest_framework.authentication import BasicAuthentication
from rest_framework.response import Response
from rest_framework.views import APIView

from example_project.billing.models import Account, Invoice
from goiter_authz import authz
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._tenancy.entering import may_enter
from goiter_authz.authz import NotListable
from tests.helpers import client_for, may, refused_for, use_urls
from tests.rest_framework.harness import serve

FLAG = [{"equal": {"context::flag": [True]}}]


@pytest.fixture
def from_office(world, context_names):
    """Ann may view invoices from one network. Returns the requests that the provider was given."""
    calls = []

    def address(request):
        calls.append(request)
        return request.headers.get("X-Test-Address")

    authz.register_context("ip", "address", from_request=address)
    conditions = [{"in_network": {"context::ip": ["10.0.0.0/8"]}}]
    authz.grant(world.ann, "view", Invoice, scope=world.acme, conditions=conditions)
    return calls


@pytest.mark.parametrize("server", ["wsgi", "asgi"])
def test_a_provider_runs_once_and_only_when_a_rule_asks(
    world, from_office, settings, client, server
):
    async def view(request, action):
        allowed = await authz.acan(world.ann, action, world.web_bill)
        count = await (await authz.apermitted(world.ann, action, Invoice)).acount()
        with authz.use_context(ip="11.0.0.1"):
            elsewhere = await authz.acan(world.ann, action, world.web_bill)
        return JsonResponse([allowed, count, elsewhere], safe=False)

    use_urls(settings, [path("<action>/", view)])
    get = client.get if server == "wsgi" else async_to_sync(AsyncClient().get)
    office = {"X-Test-Address": "10.0.0.1"}
    assert get("/change/", headers=office).json() == [False, 0, False]
    assert from_office == []
    assert get("/view/", headers=office).json() == [True, 2, False]
    assert len(from_office) == 1
    assert get("/view/").json() == [False, 0, False]
    with pytest.raises(ValueError, match="context::ip must be one IP address"):
        get("/view/", headers={"X-Test-Address": "10.0.0.1, 11.0.0.1"})


def test_a_guarded_viewset_uses_the_context(world, from_office, settings):
    serve(settings)
    client = client_for(world.ann)
    for address, count, status in ("10.0.0.1", 2, 200), ("11.0.0.1", 0, 404):
        headers = {"X-Test-Address": address}
        listed = client.get("/x/", headers=headers)
        assert (len(listed.json()) if listed.status_code == 200 else 0) == count
        assert client.get(f"/x/{world.web_bill.pk}/", headers=headers).status_code == status


def test_a_provider_sees_the_user_whom_drf_signed_in(world, context_names, settings, client):
    authz.register_context("known", "bool", from_request=lambda r: r.user.is_authenticated)
    conditions = [{"equal": {"context::known": [True]}}]
    authz.grant(world.ann, "view", world.web_bill, conditions=conditions)
    world.ann.set_password("secret")
    world.ann.save()

    class View(APIView):
        authentication_classes = [BasicAuthentication]

        def dispatch(self, request):
            self.before = authz.can(world.ann, "view", world.web_bill)
            return super().dispatch(request)

        def get(self, request):
            return Response([self.before, authz.can(request.user, "view", world.web_bill)])

    use_urls(settings, [path("", View.as_view())])
    headers = {"Authorization": f"Basic {base64.b64encode(b'ann:secret').decode()}"}
    assert client.get("/", headers=headers).json() == [False, True]


@pytest.mark.parametrize(
    "values",
    [
        *({"flag": value} for value in ("false", "true", 1, lambda: False)),
        *({"count": n} for n in ("5", True, float("nan"), 2**63, Decimal(1) / 3, [5])),
        *({"word": value} for value in (5, b"a", "a\0")),
        *({"origin": value} for value in (5, "", "10.0.0.0/8", "localhost")),
        *({"deadline": value} for value in ("2030-01-01", datetime(2030, 1, 1))),
        {"flg": True},
        {"weekday": 1},
    ],
)
def test_a_wrong_name_or_kind_of_value_is_an_error(values):
    with pytest.raises(ValueError, match=f"context::{next(iter(values))} "):
        authz.use_context(**values)


async def async_provider(request):
    return True


@pytest.mark.parametrize(
    ("name", "kind", "provider", "words"),
    [
        ("now", "time", None, "built in"),
        ("a::b", "text", None, "a word of letters"),
        ("new", "boolean", None, "one of bool, number"),
        ("new", "bool", "path.to.provider", "must be a function"),
        ("new", "bool", async_provider, "not async"),
        ("flag", "text", None, "already registered"),
    ],
)
def test_a_bad_declaration_is_refused(context_names, name, kind, provider, words):
    with pytest.raises(ImproperlyConfigured, match=words):
        authz.register_context(name, kind, from_request=provider)


def test_the_cache_keeps_rules_but_no_answer_across_contexts(world, django_assert_num_queries):
    authz.grant(world.ann, "view", world.web_bill, conditions=FLAG)
    with authz.cached(), authz.use_context(flag=True, count=1):
        authz.prefetch(world.ann, [world.web_bill])
        for values, allowed in (
            ({"count": 2}, True),
            ({"flag": False}, False),
            ({"flag": None}, False),
        ):
            with authz.use_context(**values):
                with django_assert_num_queries(0):
                    assert authz.can(world.ann, "view", world.web_bill) == allowed
                assert may(world.ann, "view", world.web_bill) == allowed
                assert may_enter(AccessorContext(world.ann), world.acme) == allowed
        assert may(world.ann, "view", world.web_bill)


def test_a_query_rule_that_asks_a_check_follows_the_context(world, code_rules):
    authz.grant(world.ann, "view", world.acme, conditions=FLAG)

    @authz.query_rule(Invoice, actions=["approve"])
    def viewers_approve(user: type(world.ann)) -> Q | None:
        return Q(project=world.web) if authz.can(user, "view", world.acme) else None

    with authz.cached():
        with authz.use_context(flag=True):
            assert authz.can(world.ann, "approve", world.web_bill)
            listed = authz.permitted(world.ann, "approve", Invoice)
        assert not authz.can(world.ann, "approve", world.web_bill)
        with pytest.raises(NotListable):
            list(listed)


@pytest.mark.parametrize("built_with", [True, False])
def test_a_list_runs_only_with_the_values_that_built_it(world, built_with):
    authz.grant(world.ann, "view", Invoice, scope=world.acme, conditions=FLAG)
    authz.grant(world.ann, "change", world.web_bill, conditions=FLAG)
    authz.grant(world.bob, "view", world.web_bill)
    with authz.use_context(flag=built_with):
        invoices = Invoice.objects.for_user(world.ann)
        querysets = [invoices, Account.objects.filter(projects__invoices__in=invoices)]
        querysets += [authz.who_can("change", world.web_bill), authz.scopes_for(world.ann, Account)]
        unaffected = Invoice.objects.for_user(world.bob)

    for queryset in querysets:
        with authz.use_context(flag=built_with, count=3):
            assert queryset.exists() == built_with
        for other in (None, not built_with):
            with authz.use_context(flag=other), pytest.raises(NotListable, match="context::flag"):
                queryset.exists()
    with pytest.raises(NotListable), transaction.atomic():
        invoices.update(number="x")
    assert list(unaffected) == [world.web_bill]


def test_a_right_to_change_ends_with_its_context(world):
    authz.grant(world.ann, ["view", "change"], world.web_bill, conditions=FLAG)
    with authz.acting_as(world.ann), authz.use_context(flag=True):
        world.web_bill.save()
    with refused_for(world.ann):
        with authz.use_context(flag=True):
            world.web_bill.save()
        world.web_bill.save()


def test_explain_shows_the_values_that_it_used(world):
    conditions = [*FLAG, {"starts_with": {"context::word": ["a"]}}]
    authz.grant(world.ann, "view", world.web_bill, conditions=conditions)
    assert "Context: flag is missing." in str(authz.explain(world.ann, "view", world.web_bill))
    with authz.use_context(flag=True, word="a\nb", count=5):
        decision = authz.explain(world.ann, "view", world.web_bill)
        assert decision.allowed
        assert str(decision).endswith('Context: flag is true, word is "a\\nb".')
        assert "Context" not in str(authz.explain(world.bob, "view", world.web_bill))


@pytest.mark.parametrize(("count", "status"), [(5, 200), (500, 403)])
def test_a_save_in_another_context_than_the_views_check_is_checked_again(
    world, settings, count, status
):
    def perform_update(view, serializer):
        with authz.use_context(count=count):
            serializer.save()

    serve(settings, perform_update=perform_update)
    authz.grant(world.ann, "view", world.web_bill)
    small = [{"less_than": {"context::count": [100]}}]
    authz.grant(world.ann, "change", world.web_bill, conditions=small)
    with authz.use_context(count=1):
        response = client_for(world.ann).patch(f"/x/{world.web_bill.pk}/", {"number": "new"})
    assert response.status_code == status
    assert Invoice.objects.filter(number="new").exists() == (status == 200)


def test_a_block_adds_to_the_context_in_which_it_is_entered(world):
    authz.grant(world.ann, "view", world.web_bill, conditions=FLAG)
    with authz.use_context(flag=True):
        made_with_the_flag = authz.use_context(count=1)
    made_without = authz.use_context(count=1)

    with made_with_the_flag:
        assert not authz.can(world.ann, "view", world.web_bill)
    with authz.use_context(flag=True), made_without:
        assert authz.can(world.ann, "view", world.web_bill)


def test_a_provider_does_not_carry_a_blocks_values_into_the_request(
    world, context_names, settings, client
):
    def is_trusted(request):
        return authz.can(world.ann, "view", world.acme)

    authz.register_context("verified", "bool", from_request=lambda request: "ok" in request.GET)
    authz.register_context("trusted", "bool", from_request=is_trusted)
    authz.grant(world.ann, "view", world.acme, conditions={"equal": {"context::verified": True}})
    authz.grant(world.ann, "view", world.web_bill, conditions={"equal": {"context::trusted": True}})

    def view(request):
        with authz.use_context(verified=True):
            authz.can(world.ann, "view", world.web_bill)
        return JsonResponse(authz.can(world.ann, "view", world.web_bill), safe=False)

    use_urls(settings, [path("", view)])
    assert client.get("/").json() is False
    assert client.get("/?ok").json() is True


@pytest.mark.parametrize("on_one_object", [False, True])
def test_a_context_value_inside_any_also_keeps_a_scope_shut(world, registrations, on_one_object):
    del registrations[Invoice]
    authz.register(Invoice, scope="project", attributes=["get_status_display"])
    inner = [{"equal": {"item::get_status_display": ["draft"]}}, *FLAG]
    conditions = [{"any": {"path": "resource::invoices", "conditions": inner}}]
    target = world.web if on_one_object else type(world.web)
    authz.grant(world.ann, "view", target, scope=world.acme, conditions=conditions)

    for flag in (False, True):
        with authz.use_context(flag=flag):
            assert authz.can(world.ann, "view", world.web) is flag
            assert may_enter(AccessorContext(world.ann), world.acme) is flag
            assert authz.scopes_for(world.ann, Account).exists() is flag
            assert authz.can_any(world.ann, "view", type(world.web)) is flag
