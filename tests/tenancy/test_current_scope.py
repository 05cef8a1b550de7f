"""The current scope, and the strict manager."""

import asyncio
import io
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import pytest
from asgiref.sync import async_to_sync
from django.core import checks
from django.core.management import call_command
from django.db import transaction
from django.forms import modelform_factory
from django.http import HttpResponse
from django.urls import path
from django.utils import timezone
from rest_framework.decorators import api_view
from rest_framework.response import Response

from example_project.billing.models import Account, Invoice, Note, Project
from goiter_authz import authz
from goiter_authz.authz import ROOT, ScopeRequired
from goiter_authz.models import Group
from tests.helpers import client_for, use_urls
from tests.zoo.models import Doc, Org, Team


def entered(user):
    return {each.name for model in (Account, Project) for each in authz.scopes_for(user, model)}


def test_a_group_or_an_allow_opens_its_scope_and_those_inside_and_around(world):
    assert entered(world.ann) == set()
    Group.objects.create(name="everyone").add(world.ann)
    authz.deny(world.ann, "view", world.far_bill)
    authz.grant(world.ann, "view", world.far_bill, expires_at=timezone.now() - timedelta(days=1))
    only_bob = [{"equal": {"user::username": ["bob"]}}]
    authz.grant(authz.AUTHENTICATED, "view", Invoice, scope=world.far, conditions=only_bob)
    assert (entered(world.ann), entered(world.bob)) == (set(), {"Globex", "far"})
    Group.objects.of(world.web).add(world.ann)
    assert entered(world.ann) == {"Acme", "web"}
    authz.grant(world.ann, "view", world.app_bill)
    assert entered(world.ann) == {"Acme", "web", "app"}
    authz.grant(world.ann, "view", Note, scope=ROOT)
    assert len(entered(world.ann)) == 5
    world.ann.is_active = False
    assert entered(world.ann) == set()


def where(request, **kwargs):
    return HttpResponse(str(authz.current_scope()))


async def awhere(request, **kwargs):
    return HttpResponse(str(await authz.acurrent_scope()))


@pytest.fixture(params=["wsgi", "asgi"])
def get_page(request, world, settings, client, async_client):
    names = {"account": "billing.Account.name", "project": "billing.Project"}
    settings.GOITER_AUTHZ = {"SCOPE_URL_KWARGS": names}
    view = where if request.param == "wsgi" else awhere
    drf = api_view()(lambda request, **kwargs: Response(str(authz.current_scope())))
    routes = [path("drf/", drf), path("drf/<account>/", drf), path("", view)]
    routes += [path("blind/<account>/", lambda request, account: HttpResponse())]
    use_urls(settings, [*routes, path("<account>/", view), path("<account>/<project>/", view)])
    browser = client if request.param == "wsgi" else async_client
    browser.force_login(world.ann)
    return browser.get if request.param == "wsgi" else async_to_sync(browser.get)


def test_the_url_names_the_scope_or_else_the_only_tenant_does(world, get_page):
    assert get_page("/").text == "None"
    Group.objects.of(world.web).add(world.ann)
    assert [get_page(url).text for url in ("/", "/Acme/", f"/Acme/{world.web.pk}/")] == [
        "Acme",
        "Acme",
        "web",
    ]
    for url in (
        "/Globex/",
        "/blind/Globex/",
        "/Nope/",
        f"/Acme/{world.app.pk}/",
        "/Acme/x/",
        "/%00/",
    ):
        assert get_page(url).status_code == 404, url
    Group.objects.of(world.globex).add(world.ann)
    assert (get_page("/").text, get_page(f"/Globex/{world.web.pk}/").status_code) == ("None", 404)
    assert authz.current_scope() is None


def test_a_user_whom_drf_authenticates_late_gets_their_own_scope(world, get_page):
    Group.objects.of(world.globex).add(world.bob)
    api = client_for(world.bob)
    assert api.get("/drf/").json() == api.get("/drf/Globex/").json() == "Globex"
    assert api.get("/drf/Acme/").status_code == 404


def test_a_resolver_of_ones_own_is_held_to_entering(world, get_page, settings):
    settings.GOITER_AUTHZ = {"SCOPE_RESOLVERS": [lambda request: world.acme]}
    assert get_page("/").status_code == 404
    authz.grant(world.ann, "view", world.web_bill)
    assert get_page("/").text == "Acme"


def test_the_api_narrows_to_a_named_scope_but_not_to_a_guessed_one(world, example_settings):
    api, base = client_for(world.ann), f"/api/projects/{world.web.pk}"
    Group.objects.of(world.acme).add(world.ann)
    authz.grant(world.ann, "*", authz.EVERYTHING, scope=world.acme)
    assert api.get(f"/api/projects/{world.far.pk}/invoices/").status_code == 404
    assert client_for(None).get(f"{base}/invoices/").status_code == 401
    authz.grant(world.ann, "view", world.far_bill)
    assert (len(api.get("/api/invoices/").json()), len(api.get(f"{base}/invoices/").json())) == (
        3,
        1,
    )
    assert api.get(f"{base}/invoices/{world.app_bill.pk}/").status_code == 404
    assert (
        api.post(f"{base}/invoices/", {"number": "x", "project": world.app.pk}).status_code == 400
    )
    assert api.post("/api/notes/", {"text": "nowhere"}).status_code == 403
    assert api.post(f"{base}/notes/", {"text": "here"}).status_code == 201
    assert Note.objects.in_scope(world.web).get().author == world.ann


def test_a_scope_reaches_no_other_thread_or_task_and_grants_nothing(world):
    async def look(scope):
        with authz.use_scope(scope):
            await asyncio.sleep(0)
            return authz.current_scope()

    async def together():
        return await asyncio.gather(look(world.acme), look(world.globex))

    authz.grant(world.ann, "view", world.far_bill)
    with authz.use_scope(world.web), ThreadPoolExecutor() as pool:
        assert pool.submit(authz.current_scope).result() is None
        assert asyncio.run(together()) == [world.acme, world.globex]
        assert authz.current_scope() == world.web
        assert list(Invoice.objects.for_user(world.ann)) == [world.far_bill]


def test_a_strict_queryset_narrows_when_it_runs_or_raises(db):
    north, south = (Org.objects.create(code=code) for code in ("north", "south"))
    for org in (north, south):
        Doc.objects.create(team=Team.objects.create(org=org), title=org.code)
    early = Doc.scoped.order_by("pk")
    for run in (
        *(list, len, bool, type(early).count, type(early).exists, type(early).delete),
        lambda rows: rows.update(title="x"),
        lambda rows: list(Team.objects.filter(docs__in=rows)),
        lambda rows: Doc.scoped.raw("SELECT * FROM zoo_doc"),
    ):
        with pytest.raises(ScopeRequired), transaction.atomic():
            run(early.all())
    with authz.use_scope(south):
        assert [doc.title for doc in early.all()] == ["south"]
        assert Doc.scoped.update(pages=1) == 1
        assert Doc.scoped.unscoped().count() == 2
    with authz.use_scope(ROOT):
        assert early.count() == 2


def test_django_itself_works_beside_a_strict_manager_but_not_through_it(db, monkeypatch):
    Doc.objects.create(title="kept").full_clean()
    out = io.StringIO()
    call_command("dumpdata", "zoo.Doc", stdout=out)
    assert "kept" in out.getvalue()
    assert modelform_factory(Doc, fields=["title"])({"title": "a"}).is_valid()
    monkeypatch.setitem(vars(Doc._meta), "default_manager", Doc.scoped)
    assert [each.id for each in checks.run_checks(tags=["goiter_authz"])] == ["goiter_authz.E011"]


@pytest.mark.parametrize(
    "wrong", [{"SCOPE_URL_KWARGS": {"a": "billing.Project.name"}}, {"SCOPE_RESOLVERS": ["no.such"]}]
)
def test_a_bad_scope_setting_fails_a_check(settings, wrong):
    settings.GOITER_AUTHZ = wrong
    assert [each.id for each in checks.run_checks(tags=["goiter_authz"])] == ["goiter_authz.E012"]
