"""Generic views, function views and template tags."""

import pytest
from asgiref.sync import async_to_sync
from django.http import HttpResponse
from django.template import RequestContext, Template
from django.urls import path
from django.views import generic

from example_project.billing.models import Folder, Invoice
from goiter_authz import authz
from goiter_authz.views import AuthzViewMixin, permission_required
from tests.helpers import use_urls


class Plain(AuthzViewMixin):
    model = Invoice
    fields = ["number", "project", "folder", "created_by"]
    success_url = "/done/"

    def render_to_response(self, context):
        return HttpResponse(
            f"{context.get('form') or context.get('object') or list(context['object_list'])}"
        )


def view(base, **attributes):
    return type("View", (Plain, base), attributes).as_view()


async def slowly(request, pk):
    return HttpResponse("done")


@pytest.fixture
def signed_in_client(world, client, settings):
    settings.LOGIN_URL = "/login/"
    settings.GOITER_AUTHZ = {"SCOPE_URL_KWARGS": {"project": "billing.Project"}}
    change = permission_required("change", Invoice)
    use_urls(
        settings,
        [
            path(
                "", view(generic.ListView, get_queryset=lambda self: Invoice.objects.order_by("pk"))
            ),
            path("in/<project>/", view(generic.ListView)),
            path("in/<project>/<pk>/", view(generic.DetailView)),
            path("new/", view(generic.CreateView)),
            path(
                "all/", permission_required("billing.view_invoice")(lambda request: HttpResponse())
            ),
            path("none/", permission_required("export", lambda request: None)(slowly)),
            path("<pk>/", view(generic.DetailView)),
            path("<pk>/edit/", view(generic.UpdateView)),
            path("<pk>/delete/", view(generic.DeleteView)),
            path("<pk>/sync/", change(lambda request, pk: HttpResponse("done"))),
            path("<pk>/async/", change(slowly)),
        ],
    )
    client.force_login(world.ann)
    return client


@pytest.mark.parametrize("page", ["edit/", "sync/", "async/"])
def test_a_refusal_is_404_403_or_a_login(world, signed_in_client, page):
    url = f"/{world.web_bill.pk}/{page}"
    for address in (url, f"/x/{page}", f"/{'9' * 30}/{page}", f"/%00/{page}"):
        assert signed_in_client.get(address).status_code == 404
    authz.grant(world.ann, "view", world.web_bill)
    assert signed_in_client.get(url).status_code == signed_in_client.post(url).status_code == 403
    authz.grant(world.ann, "change", world.web_bill)
    assert signed_in_client.get(url).status_code == 200
    signed_in_client.logout()
    assert signed_in_client.get(url).url.startswith("/login/")


def test_an_async_view_is_guarded_under_asgi(world, signed_in_client, async_client):
    async_client.force_login(world.ann)
    authz.grant(world.ann, "*", world.web_bill)
    get = async_to_sync(async_client.get)
    assert [get(f"/{b.pk}/async/").status_code for b in (world.web_bill, world.app_bill)] == [
        200,
        404,
    ]


def test_no_object_means_every_object_and_a_missing_one_is_not_none(world, signed_in_client):
    authz.grant(world.ann, "view", Invoice, scope=world.acme)
    authz.grant(world.ann, "export", authz.EVERYTHING, scope=authz.ROOT)
    assert signed_in_client.get("/all/").status_code == 403
    assert signed_in_client.get("/none/").status_code == 404


def test_a_list_is_narrowed_past_an_override_and_to_a_named_scope(world, signed_in_client):
    assert signed_in_client.get("/").status_code == 403
    authz.grant(world.ann, "view", Invoice, scope=world.acme)
    assert signed_in_client.get("/").text == "[<Invoice: web-1>, <Invoice: app-1>]"
    assert signed_in_client.get(f"/in/{world.app.pk}/").text == "[<Invoice: app-1>]"
    assert signed_in_client.get(f"/in/{world.app.pk}/{world.web_bill.pk}/").status_code == 404
    assert signed_in_client.get(f"/in/{world.far.pk}/").status_code == 404
    authz.deny(world.ann, "view", world.web_bill, fields=["margin"])  # a template could print it
    assert signed_in_client.get(f"/{world.web_bill.pk}/").status_code == 404


def test_a_form_offers_and_accepts_only_what_is_allowed(world, signed_in_client):
    authz.grant(world.ann, "view", authz.EVERYTHING, scope=world.acme)
    assert signed_in_client.get("/new/").status_code == 403
    authz.grant(world.ann, "add", Invoice, scope=world.web)
    page = signed_in_client.get("/new/").text
    assert (">web<" in page, ">far<" in page, ">bob<" in page) == (True, False, False)
    assert (
        "valid choice"
        in signed_in_client.post("/new/", {"number": "x", "project": world.far.pk}).text
    )
    assert (
        signed_in_client.post("/new/", {"number": "x", "project": world.app.pk}).status_code == 403
    )
    assert (
        signed_in_client.post("/new/", {"number": "x", "project": world.web.pk}).status_code == 302
    )
    assert Invoice.objects.get(number="x").created_by == world.ann


def test_an_update_keeps_to_its_fields_and_its_tenant(world, signed_in_client):
    url, body = f"/{world.web_bill.pk}/edit/", {"number": "new", "project": world.app.pk}
    authz.grant(world.ann, "view", authz.EVERYTHING, scope=authz.ROOT)
    authz.grant(world.ann, "change", world.web_bill, fields=["number"])
    assert signed_in_client.post(url, body).status_code == 302
    assert Invoice.objects.get(number="new").project == world.web
    authz.grant(world.ann, "change", world.web_bill)
    assert signed_in_client.post(url, body).status_code == 403
    authz.grant(world.ann, "add", Invoice, scope=authz.ROOT)
    assert (
        "two tenants"
        in signed_in_client.post(
            url, body | {"folder": Folder.objects.create(project=world.far).pk}
        ).text
    )
    assert signed_in_client.post(url, body).status_code == 302


def test_a_delete_needs_delete(world, signed_in_client):
    authz.grant(world.ann, ["view", "change"], world.web_bill)
    assert signed_in_client.post(f"/{world.web_bill.pk}/delete/").status_code == 403
    authz.grant(world.ann, "delete", world.web_bill)
    assert signed_in_client.post(f"/{world.web_bill.pk}/delete/").status_code == 302
    assert Invoice.objects.count() == 2


def test_template_tags_ask_about_the_requests_user_and_refuse_a_typo(world, rf):
    request = rf.get("/")
    request.user = world.ann
    authz.grant(world.ann, "view", world.web_bill, fields=["number"])
    authz.grant(world.ann, "export", authz.EVERYTHING, scope=authz.ROOT)
    context = RequestContext(request, {"bill": world.web_bill, "bob": world.bob, "far": world.far})
    for tag, expected in {
        'can "view" bill': "False",
        'can "view" bill fields="number"': "True",
        'can "view" bill fields="number" user=bob': "False",
        'can "export"': "True",
        'can "export" typo': "False",
        'can_any "view" "billing.Invoice"': "True",
        'can_any "view" "billing.Invoice" scope=far': "False",
        'can_any "view" "billing.Invoice" scope=typo': "False",
    }.items():
        assert Template(f"{{% load authz %}}{{% {tag} %}}").render(context) == expected, tag
    source = '{% load authz %}{% permitted_fields "view" bill as names %}{{ names|join:"," }}'
    assert Template(source).render(context) == "number"


def test_a_view_that_checks_only_view_cannot_save(world, signed_in_client, settings):
    def post(self, request, pk):
        self.get_object().save()
        return HttpResponse()

    def dispatch(self, request, **kwargs):
        self.rows = Invoice.objects.all()  # which get_queryset() needs
        return generic.DetailView.dispatch(self, request, **kwargs)

    own = view(
        generic.DetailView, post=post, dispatch=dispatch, get_queryset=lambda self: self.rows
    )
    use_urls(settings, [path("<pk>/", own)])
    authz.grant(world.ann, "view", world.web_bill)
    assert signed_in_client.get(f"/{world.web_bill.pk}/").status_code == 200
    assert signed_in_client.post(f"/{world.web_bill.pk}/").status_code == 403
