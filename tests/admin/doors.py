"""An admin site and generic views that a test sets up, and Ann, who uses them."""

import pytest
from django.contrib import admin
from django.contrib.messages import get_messages
from django.http import HttpResponse
from django.urls import path
from django.views import generic

from goiter_authz import authz
from goiter_authz.admin import AuthzAdminMixin
from goiter_authz.views import AuthzViewMixin
from tests.helpers import use_urls
from tests.office.models import Label, Report, Team


@pytest.fixture
def office(world, client):
    """Ann is signed in and views Acme. The names of Globex's rows all begin with "far"."""
    world.ann.is_staff = True
    world.ann.save()
    client.force_login(world.ann)
    authz.grant(world.ann, "view", authz.EVERYTHING, scope=world.acme)
    world.team = Team.objects.create(account=world.acme, name="red-team")
    world.far_team = Team.objects.create(account=world.globex, name="far-team")
    world.report = Report.objects.create(team=world.team, name="report-one", secret="s3cret")
    world.label, world.hidden_label = (
        Label.objects.create(account=world.acme, name=name) for name in ("plain-tag", "unseen-tag")
    )
    authz.deny(world.ann, "view", world.hidden_label)
    return world


def allow(office, actions, on=authz.EVERYTHING):
    authz.grant(office.ann, actions, on, scope=office.acme)


def rows_of(*models):
    return [list(model._base_manager.order_by("pk").values()) for model in models]


def formset_data(prefix, *rows, initial):
    data = {f"{prefix}-TOTAL_FORMS": len(rows), f"{prefix}-INITIAL_FORMS": initial}
    for index, row in enumerate(rows):
        data.update({f"{prefix}-{index}-{name}": value for name, value in row.items()})
    return data


def guarded_admin(*bases, **options):
    return type("Admin", (AuthzAdminMixin, *(bases or [admin.ModelAdmin])), options)


def use_admins(settings, admins):
    site = admin.AdminSite()
    for model, admin_class in admins.items():
        site.register(model, admin_class)
    use_urls(settings, [path("admin/", site.urls)])


def admin_url(target, page=""):
    start = f"/admin/{target._meta.app_label}/{target._meta.model_name}/"
    return f"{start}{page}" if isinstance(target, type) else f"{start}{target.pk}/{page}"


class AdminDoor:
    """``then`` is the application's own code, which runs after the form's row is saved."""

    def __init__(self, settings, client):
        self.settings = settings
        self.client = client

    def open(self, model, fields=("name",), then=None):
        def save_model(self, request, obj, form, change):
            obj.save()
            if then is not None:
                then(obj)

        use_admins(self.settings, {model: guarded_admin(fields=fields, save_model=save_model)})

    def url(self, target, page=""):
        return admin_url(target, page)

    def page(self, target, page=""):
        return self.client.get(self.url(target, page))

    def save(self, row, **data):
        return self.succeeds(self.client.post(self.url(row, "change/"), data))

    def add(self, model, **data):
        return self.succeeds(self.client.post(self.url(model, "add/"), data))

    def delete(self, row):
        return self.succeeds(self.client.post(self.url(row, "delete/"), {"post": "yes"}))

    def succeeds(self, response):
        """A refusal is a form error, a 403 or a missing row."""
        assert response.status_code in (200, 302, 403, 404)
        is_missing = any("exist" in str(text) for text in get_messages(response.wsgi_request))
        self.client.cookies.pop("messages", None)
        return response.status_code == 302 and not is_missing


class PlainView(AuthzViewMixin):
    success_url = "/done/"

    def render_to_response(self, context):
        if "form" in context:
            return HttpResponse(str(context["form"]))
        return HttpResponse(str(list(context["object_list"])))


def generic_view(*bases, **attributes):
    return type("View", (PlainView, *bases), attributes).as_view()


class GenericDoor(AdminDoor):
    def open(self, model, fields=("name",), then=None):
        def form_valid(self, form):
            response = generic.edit.ModelFormMixin.form_valid(self, form)
            if then is not None:
                then(self.object)
            return response

        options = {"model": model, "fields": fields, "form_valid": form_valid}
        patterns = [
            path("", generic_view(generic.ListView, model=model)),
            path("add/", generic_view(generic.CreateView, **options)),
            path("<pk>/change/", generic_view(generic.UpdateView, **options)),
            path("<pk>/delete/", generic_view(generic.DeleteView, model=model)),
        ]
        use_urls(self.settings, patterns)

    def url(self, target, page=""):
        return f"/{page}" if isinstance(target, type) else f"/{target.pk}/{page}"


@pytest.fixture(params=[AdminDoor, GenericDoor])
def door(request, settings, client, office):
    return request.param(settings, client)
