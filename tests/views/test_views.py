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
from tests.rest_framework.harness import routed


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
def site(w, client, settings):
    settings.LOGIN_URL = "/login/"
    settings.GOITER_AUTHZ = {"SCOPE_URL_KWARGS": {"project": "billing.Project"}}
    change = permission_required("change", Invoice)
    routed(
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
    client.force_login(w.ann)
    return client


@pytest.mark.parametrize("page", ["edit/", "sync/", "async/"])
def test_a_refusal_is_404_403_or_a_login(w, site, page):
    url = f"/{w.web_bill.pk}/{page}"
    for address in (url, f"/x/{page}", f"/{'9' * 30}/{page}", f"/%00/{page}"):
        assert site.get(address).status_code == 404
    authz.grant(w.ann, "view", w.web_bill)
    assert site.get(url).status_code == site.post(url).status_code == 403
    authz.grant(w.ann, "change", w.web_bill)
    assert site.get(url).status_code == 200
    site.logout()
    assert site.get(url).url.startswith("/login/")


def test_an_async_view_is_guarded_under_asgi(w, site, async_client):
    async_client.force_login(w.ann)
    authz.grant(w.ann, "*", w.web_bill)
    get = async_to_sync(async_client.get)
    assert [get(f"/{b.pk}/async/").status_code for b in (w.web_bill, w.app_bill)] == [200, 404]


def test_no_object_means_every_object_and_a_missing_one_is_not_none(w, site):
    authz.grant(w.ann, "view", Invoice, scope=w.acme)
    authz.grant(w.ann, "export", authz.EVERYTHING, scope=authz.ROOT)
    assert site.get("/all/").status_code == 403
    assert site.get("/none/").status_code == 404


def test_a_list_is_narrowed_past_an_override_and_to_a_named_scope(w, site):
    assert site.get("/").status_code == 403
    authz.grant(w.ann, "view", Invoice, scope=w.acme)
    assert site.get("/").text == "[<Invoice: web-1>, <Invoice: app-1>]"
    assert site.get(f"/in/{w.app.pk}/").text == "[<Invoice: app-1>]"
    assert site.get(f"/in/{w.app.pk}/{w.web_bill.pk}/").status_code == 404
    assert site.get(f"/in/{w.far.pk}/").status_code == 404
    authz.deny(w.ann, "view", w.web_bill, fields=["margin"])  # a template could print it
    assert site.get(f"/{w.web_bill.pk}/").status_code == 404


def test_a_form_offers_and_accepts_only_what_is_allowed(w, site):
    authz.grant(w.ann, "view", authz.EVERYTHING, scope=w.acme)
    assert site.get("/new/").status_code == 403
    authz.grant(w.ann, "add", Invoice, scope=w.web)
    page = site.get("/new/").text
    assert (">web<" in page, ">far<" in page, ">bob<" in page) == (True, False, False)
    assert "valid choice" in site.post("/new/", {"number": "x", "project": w.far.pk}).text
    assert site.post("/new/", {"number": "x", "project": w.app.pk}).status_code == 403
    assert site.post("/new/", {"number": "x", "project": w.web.pk}).status_code == 302
    assert Invoice.objects.get(number="x").created_by == w.ann


def test_an_update_keeps_to_its_fields_and_its_tenant(w, site):
    url, body = f"/{w.web_bill.pk}/edit/", {"number": "new", "project": w.app.pk}
    authz.grant(w.ann, "view", authz.EVERYTHING, scope=authz.ROOT)
    authz.grant(w.ann, "change", w.web_bill, fields=["number"])
    assert site.post(url, body).status_code == 302
    assert Invoice.objects.get(number="new").project == w.web
    authz.grant(w.ann, "change", w.web_bill)
    assert site.post(url, body).status_code == 403
    authz.grant(w.ann, "add", Invoice, scope=authz.ROOT)
    assert (
        "two tenants"
        in site.post(url, body | {"folder": Folder.objects.create(project=w.far).pk}).text
    )
    assert site.post(url, body).status_code == 302


def test_a_delete_needs_delete(w, site):
    authz.grant(w.ann, ["view", "change"], w.web_bill)
    assert site.post(f"/{w.web_bill.pk}/delete/").status_code == 403
    authz.grant(w.ann, "delete", w.web_bill)
    assert site.post(f"/{w.web_bill.pk}/delete/").status_code == 302
    assert Invoice.objects.count() == 2


def test_template_tags_ask_about_the_requests_user_and_refuse_a_typo(w, rf):
    request = rf.get("/")
    request.user = w.ann
    authz.grant(w.ann, "view", w.web_bill, fields=["number"])
    authz.grant(w.ann, "export", authz.EVERYTHING, scope=authz.ROOT)
    context = RequestContext(request, {"bill": w.web_bill, "bob": w.bob, "far": w.far})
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


def test_a_view_that_checks_only_view_cannot_save(w, site, settings):
    def post(self, request, pk):
        self.get_object().save()
        return HttpResponse()

    def dispatch(self, request, **kwargs):
        self.rows = Invoice.objects.all()  # which get_queryset() needs
        return generic.DetailView.dispatch(self, request, **kwargs)

    own = view(
        generic.DetailView, post=post, dispatch=dispatch, get_queryset=lambda self: self.rows
    )
    routed(settings, [path("<pk>/", own)])
    authz.grant(w.ann, "view", w.web_bill)
    assert site.get(f"/{w.web_bill.pk}/").status_code == 200
    assert site.post(f"/{w.web_bill.pk}/").status_code == 403
