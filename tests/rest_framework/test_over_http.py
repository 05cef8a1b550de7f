"""Every demo user tries every method on every object, over real HTTP."""

import io

import pytest
import requests
from django.core import serializers
from django.core.management import call_command

from example_project.billing.models import Account, Folder, Invoice, Note, Project
from example_project.billing.seed import PASSWORD, PEOPLE, seed
from goiter_authz.models import Group, GroupMember, Role, RoleAccess
from tests import reference
from tests.rest_framework.example_world import PARENTS, example_world, name, thing_for

TEXT = {Account: "name", Project: "name", Folder: "name", Invoice: "number", Note: "text"}
TABLES = (*PARENTS, Role, Group, Group.parents.through, GroupMember, RoleAccess)


def state():
    return serializers.serialize("json", [r for m in TABLES for r in m.objects.order_by("pk")])


def restore(before):
    for row in serializers.deserialize("json", before):
        row.save()


class Visitor:
    def __init__(self, url, username):
        self.url, self.who, self.world, self.before = url, username, example_world(), state()
        self.session = requests.Session()
        self.session.auth, self.session.trust_env = (username, PASSWORD), False
        self.statuses = set()

    def can(self, action, thing, field=None):
        return reference.can(self.world, self.who, action, thing, field)

    def visible(self, row):
        return {f for f in self.world.things[name(row)].fields if self.can("view", name(row), f)}

    def call(self, method, model, tail="", body=None):
        url = f"{self.url}/api/{model._meta.model_name}s/{tail}"
        response = self.session.request(method, url, json=body)
        self.statuses.add(response.status_code)
        if not response.ok or method in ("GET", "HEAD", "OPTIONS"):
            assert state() == self.before, (method, url)
        return response

    def tries(self, row):
        model, text = type(row), TEXT[type(row)]
        keys = {key: getattr(row, f"{key}_id") for key in PARENTS[model]}
        for method, action, tail, body, done in (
            *((method, "view", "", None, 200) for method in ("GET", "HEAD")),
            ("PATCH", "change", "", {text: "changed"}, 200),
            ("PUT", "change", "", {text: "changed", **keys}, 200),
            ("DELETE", "delete", "", None, 204),
            *[("POST", "approve", "approve/", None, 200)] * (model is Invoice),
        ):
            allowed = action == "view" or self.can(action, name(row))
            expected = (done if allowed else 403) if self.visible(row) else 404
            response = self.call(method, model, f"{row.pk}/{tail}", body)
            assert response.status_code == expected, (method, row)
            if response.ok and action != "view":
                column, value = ("status", "approved") if tail else (text, "changed")
                found = list(model.objects.filter(pk=row.pk).values_list(column, flat=True))
                assert found == ([] if method == "DELETE" else [value])
                restore(self.before)
            elif response.ok and method == "GET" and model is Invoice:
                assert set(response.json()) - {"allowed"} == self.visible(row)
        offers = "PUT" in self.call("OPTIONS", model, f"{row.pk}/").json().get("actions", ())
        assert offers == bool(self.visible(row) and self.can("change", name(row)))

    def adds(self, model, **place):
        self.world.things["new"] = thing_for(model(**place))
        allowed = self.can("add", "new")
        body = {TEXT[model]: "new"} | {key: row.pk for key, row in place.items()}
        response = self.call("POST", model, body=body)
        assert response.status_code in ((201,) if allowed else (400, 403)), (model, place)
        if allowed:
            model.objects.get(**{TEXT[model]: "new"}, **place).delete()

    def lists(self, model):
        response = self.call("GET", model)
        found = {row["id"] for row in response.json()} if response.ok else set()
        assert found == {row.pk for row in model.objects.all() if self.visible(row)}


@pytest.mark.parametrize("username", PEOPLE)
def test_the_api_equals_the_reference(live_server, example_settings, username):
    seed()
    visitor = Visitor(live_server.url, username)
    for model in PARENTS:
        visitor.lists(model)
        for row in model.objects.all():
            visitor.tries(row)
    visitor.adds(Account)
    for account in Account.objects.all():
        visitor.adds(Project, account=account)
    for project in Project.objects.all():
        visitor.adds(Invoice, project=project)
        visitor.adds(Folder, project=project)
    assert visitor.statuses >= {200, 403, 404}


def test_the_schema_has_no_warnings(db):
    out = io.StringIO()
    call_command("spectacular", "--validate", "--fail-on-warn", stdout=out)
    assert "/api/invoices/{id}/approve/" in out.getvalue()


def test_the_page_shows_what_the_user_may_view(db, client):
    seed()
    assert client.get("/").status_code == 302
    client.login(username="erin", password=PASSWORD)
    page = client.get("/").text
    assert ("A-1" in page, "A-4" in page, page.count(">Change<")) == (True, False, 2)
