"""Operators and services in checks, views and the audit."""

import os
import subprocess
import sys

import httpx
import pytest
from asgiref.sync import async_to_sync
from django.core import checks
from django.db.models import Q
from django.http import HttpResponse
from django.test import Client
from django.urls import path
from rest_framework.authentication import TokenAuthentication
from rest_framework.decorators import api_view, authentication_classes
from rest_framework.response import Response

from example_project.billing.models import Contract, Invoice
from example_project.billing.seed import seed
from goiter_authz import authz
from goiter_authz.authz import ANYONE, AUTHENTICATED, ROOT
from goiter_authz.models import AuditEntry, Role
from goiter_authz.operators import Operator, OperatorAuth, build_header
from goiter_authz.rest_framework import OperatorAuthentication
from goiter_authz.views import permission_required
from tests.helpers import (
    CHECKOUT,
    OTHER_SIGNING_KEY,
    ROLE_REGISTRY,
    SIGNING_KEY,
    client_for,
    make_fetcher,
    manage,
    may,
    use_urls,
)

PANEL, CRON = "panel-" * 4, "cron-" * 4


def operator(*permissions, service="panel"):
    return Operator("op", service, frozenset(["r"]), frozenset(permissions))


def test_permissions_are_root_allows_under_the_denies_for_anyone(world):
    reader = operator("billing.view_invoice", "contracts.cancel", "auth.view_group")
    authz.grant(AUTHENTICATED, "change", Invoice, scope=ROOT)
    authz.deny(AUTHENTICATED, "view", world.app_bill)
    authz.deny(ANYONE, "view", world.far_bill)
    with authz.cached():
        assert [
            may(reader, "view", b) for b in (world.web_bill, world.app_bill, world.far_bill)
        ] == [
            True,
            True,
            False,
        ]
        assert not may(operator(), "view", world.web_bill)
    assert not (may(reader, "change", world.web_bill) or may(reader, "view", world.web))
    assert reader.has_perms(["contracts.cancel"])
    assert not reader.has_perm("auth.view_group")  # no rule covers an unregistered model
    assert not reader.has_perm("billing.view_invoice")
    assert not operator("*").has_perm("contracts.cancel")
    assert 'roles ("r")' in str(authz.explain(reader, "view", world.web_bill))


def test_conditions_read_the_service_and_users_have_none(world):
    authz.grant(
        ANYONE, "view", Invoice, scope=ROOT, conditions=[{"equal": {"user::service": ["panel"]}}]
    )
    authz.grant(
        ANYONE, "pay", Invoice, scope=ROOT, conditions=[{"exists": {"user::service": [False]}}]
    )
    world.ann.service = "panel"
    for action, expected in ("view", [True, False, False]), ("pay", [False, False, True]):
        people = (operator(), operator(service="cron"), world.ann)
        assert [may(each, action, world.web_bill) for each in people] == expected


def test_code_rules_can_ask_for_operators(world, code_rules):
    @authz.query_rule(Invoice, actions=["view"])
    def by_service(caller: Operator) -> Q:
        return Q(project__name=caller.service)

    assert list(Invoice.objects.for_user(operator(service="web"))) == [world.web_bill]
    assert not Invoice.objects.for_user(world.ann)


def test_an_operator_writes_through_the_mixins_and_is_audited(world):
    api = client_for(operator("*", "manage_access"))
    assert (
        api.post("/api/invoices/", {"number": "x", "project": world.web.pk}).json()["created_by"]
        is None
    )
    assert api.get("/api/invoices/", HTTP_ACCEPT="text/html").status_code == 200
    body = {
        "accessor": "user:ann",
        "action": "view",
        "target": f"billing.Invoice:{world.web_bill.pk}",
    }
    assert api.post("/api/access/rules/", body).status_code == 201
    assert AuditEntry.objects.values_list("actor", "actor_id").get() == (
        "operator op of panel",
        "op",
    )


def test_the_same_file_loads_into_role_rows(db):
    manage("load", CHECKOUT / "example_project" / "roles.yaml")
    assert Role.objects.get(name="support_lead").includes.get().name == "support"


def configuration(**panel):
    services = {
        "panel": {"TOKENS": PANEL, "KEYS": {"k1": SIGNING_KEY}, "VOUCHES_FOR": ["support"]} | panel,
        "cron": {"TOKENS": [CRON], "ROLES": ["support"]},
    }
    return {"OPERATORS": {"REGISTRY": ROLE_REGISTRY, "AUDIENCE": "billing", "SERVICES": services}}


class Stock(TokenAuthentication):
    def authenticate_credentials(self, key):
        return f"stock {key}", None


@api_view(["POST"])
@authentication_classes([OperatorAuthentication, Stock])
def by_drf(request):
    return Response(str(request.user))


async def by_async(request):
    return HttpResponse(str(await request.auser()))


@pytest.fixture(params=["drf", "plain", "asgi"])
def call_view(request, db, settings, async_client):
    settings.GOITER_AUTHZ = configuration()
    if request.param != "drf":
        settings.MIDDLEWARE = [*settings.MIDDLEWARE, "goiter_authz.middleware.OperatorMiddleware"]
    views = {
        "drf": by_drf,
        "plain": lambda request: HttpResponse(str(request.user)),
        "asgi": by_async,
    }
    guarded = permission_required("contracts.cancel")(views["plain"])
    use_urls(settings, [path("", views[request.param]), path("guarded/", guarded)])
    post = (
        async_to_sync(async_client.post)
        if request.param == "asgi"
        else Client(enforce_csrf_checks=True).post
    )
    return lambda header, url="/": post(url, headers={"Authorization": header})


def test_a_bad_operator_token_is_a_401_and_never_just_the_service(call_view):
    good = make_fetcher().fetch("op-7", ["support"])
    assert "operator op-7 of panel" in call_view(build_header(PANEL, good)).text
    assert "service panel" in call_view(build_header(PANEL)).text
    assert "service cron" in call_view(f"Bearer {CRON}").text
    for header in (
        build_header(PANEL, make_fetcher(key=OTHER_SIGNING_KEY).fetch("op-7", ["support"])),
        build_header(PANEL, make_fetcher().fetch("op-7", ["support", "support_lead"])),
        build_header(CRON, good),
        build_header("unknown", good),
        build_header("unknown"),
        f'Token token="{PANEL}", operator-token=""',
        f'Token token="{PANEL}", op-token="{good}"',
        f'Token {PANEL} operator-token="{good}"',
    ):
        response = call_view(header)
        assert (response.status_code, response["WWW-Authenticate"]) == (401, "Token"), header
        assert good not in response.text and PANEL not in response.text


@pytest.mark.parametrize("call_view", ["drf"], indirect=True)
def test_drfs_own_tokens_pass_through(call_view):
    assert call_view("Token 9944b09199c62bcf").json() == "stock 9944b09199c62bcf"


@pytest.mark.parametrize("call_view", ["plain"], indirect=True)
def test_a_service_alone_holds_only_its_own_roles(call_view):
    assert [call_view(build_header(each), "/guarded/").status_code for each in (CRON, PANEL)] == [
        200,
        403,
    ]


@pytest.mark.parametrize(
    "wrong",
    [
        {"TOKENS": ["brief"]},
        {"TOKENS": CRON},
        {"KEYS": {"k1": "brief"}},
        {"VOUCH_FOR": []},
        {"ALGORITHM": ["HS256"]},
        {"KEYS": {1: SIGNING_KEY}},
        {"TOKENS": PANEL + "\n"},
        {"ROLES": ["x"]},
        {"VOUCHES_FOR": None},
    ],
)
def test_a_bad_setting_fails_a_check_that_shows_no_secret(settings, wrong):
    settings.GOITER_AUTHZ = configuration(**wrong)
    (found,) = checks.run_checks(tags=["goiter_authz"])
    assert found.id == "goiter_authz.E013"
    assert "brief" not in found.msg and CRON not in found.msg


def test_the_contract_story_from_a_process_without_django(live_server, example_settings):
    seed()
    env = {k: v for k, v in os.environ.items() if k != "DJANGO_SETTINGS_MODULE"}
    command = [sys.executable, "example_project/panel.py", live_server.url]
    env |= {"PYTHONPATH": str(CHECKOUT), "NO_PROXY": "*", "no_proxy": "*"}
    run = subprocess.run(command, env=env, cwd=CHECKOUT, capture_output=True, text=True)
    assert run.stdout.splitlines() == [
        "support cancels the ordinary contract: 200",
        "support cancels the restricted contract: 403",
        "support_lead cancels the restricted contract: 200",
    ], run.stderr
    assert not Contract.objects.filter(cancelled=False).exists()


def test_the_auth_helper_plugs_into_httpx(live_server, settings):
    settings.GOITER_AUTHZ = configuration()
    use_urls(settings, [path("", by_drf)])
    auth = OperatorAuth(PANEL, make_fetcher(), "op-7", ["support"])
    assert (
        httpx.post(live_server.url, auth=auth, trust_env=False).json() == "operator op-7 of panel"
    )
