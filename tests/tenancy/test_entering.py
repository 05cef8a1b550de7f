"""Which scopes a group or an allow opens."""

from dataclasses import replace

import pytest
from django.contrib import admin
from django.contrib.auth.models import User
from django.db import connection
from django.http import HttpResponse
from django.test.utils import CaptureQueriesContext
from django.urls import path
from django.views.generic import ListView
from rest_framework import serializers, viewsets

from example_project.billing.models import Account, Contract, Invoice, Project
from goiter_authz import authz
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._tenancy.entering import may_enter
from goiter_authz.admin import AuthzAdminMixin
from goiter_authz.authz import AUTHENTICATED, EVERYTHING, ROOT
from goiter_authz.models import Group, Role
from goiter_authz.rest_framework import AuthzViewSetMixin
from goiter_authz.views import AuthzViewMixin
from tests import reference
from tests.engine.test_agreement import built, in_random_worlds, keys, people
from tests.helpers import client_for, use_urls
from tests.zoo.models import Doc, Org, Report, Shelf, Tag, Team

EVERY_SCOPE = {"Acme", "web", "app", "Globex", "far"}


def entered(user, models=(Account, Project)):
    """Asks both ways, so that each test is also a test of agreement."""
    names = set()
    for model in models:
        rows = {row for row in model.objects.all() if may_enter(AccessorContext(user), row)}
        assert set(authz.scopes_for(user, model)) == rows
        names.update(map(str, rows))
    return names


def sign_up(user):
    authz.grant(AUTHENTICATED, "add", on=Org, scope=ROOT)


def own_user_row(user):
    authz.grant(user, "view", on=user, scope=ROOT)


def own_user_row_by_condition(user):
    is_self = [{"equal": {"resource::pk": ["user::pk"]}}]
    authz.grant(AUTHENTICATED, "view", on=User, scope=ROOT, conditions=is_self)


def own_docs(user):
    is_author = [{"equal": {"resource::author": ["user::pk"]}}]
    authz.grant(AUTHENTICATED, "view", on=Doc, scope=ROOT, conditions=is_author)


def show_titles(request, org):
    return HttpResponse(Doc.scoped.get().title)


class DocList(AuthzViewMixin, ListView):
    model = Doc

    def render_to_response(self, context):
        return HttpResponse(doc.title for doc in context["object_list"])


class DocSerializer(serializers.ModelSerializer):
    class Meta:
        model = Doc
        fields = ("title",)


class DocViewSet(AuthzViewSetMixin, viewsets.ReadOnlyModelViewSet):
    queryset = Doc.scoped.all()
    serializer_class = DocSerializer


class DocAdmin(AuthzAdminMixin, admin.ModelAdmin):
    list_display = ("title",)


def org_in_header(request):
    return Org.objects.filter(code=request.headers.get("X-Org")).first()


@pytest.mark.parametrize("grant", [sign_up, own_user_row, own_user_row_by_condition, own_docs])
def test_every_door_gives_a_stranger_404(world, settings, client, registrations, grant):
    authz.register(User)
    User.objects.update(is_staff=True)
    north = Org.objects.create(code="north")
    Doc.objects.create(team=Team.objects.create(org=north), title="plans")
    authz.grant(world.bob, "view", Doc, scope=north)
    grant(world.ann)
    assert entered(world.ann, [Org, Team]) == set()

    # The admin's addresses have no room for a scope, so a header names it there.
    resolvers = ["goiter_authz.resolvers.from_url", org_in_header]
    settings.GOITER_AUTHZ = {"SCOPE_URL_KWARGS": {"org": "zoo.Org"}, "SCOPE_RESOLVERS": resolvers}
    site = admin.AdminSite(name="entering")
    site.register(Doc, DocAdmin)
    routes = [
        path("strict/<org>/", show_titles),
        path("view/<org>/", DocList.as_view()),
        path("api/<org>/", DocViewSet.as_view({"get": "list"})),
        path("admin/", site.urls),
    ]
    use_urls(settings, routes)

    def responses_for(user):
        client.force_login(user)
        return [
            client.get("/strict/north/"),
            client.get("/view/north/"),
            client_for(user).get("/api/north/"),
            client.get("/admin/zoo/doc/", headers={"X-Org": "north"}),
        ]

    assert [response.status_code for response in responses_for(world.ann)] == [404] * 4
    assert ["plans" in response.text for response in responses_for(world.bob)] == [True] * 4


@pytest.mark.parametrize("scope", [ROOT, "acme"])
def test_an_allow_on_one_object_opens_only_its_scopes(world, scope):
    authz.grant(world.ann, "view", world.web_bill, scope=world.acme if scope == "acme" else ROOT)
    assert entered(world.ann) == {"Acme", "web"}


def test_an_allow_that_its_object_has_left_opens_nothing(world):
    authz.grant(world.ann, "view", world.web_bill)
    Invoice.objects.filter(pk=world.web_bill.pk).update(project=world.far)
    assert entered(world.ann) == set()


def test_an_allow_on_a_group_opens_the_scopes_of_what_it_holds(world):
    group = Group.objects.create(name="shared")
    authz.grant(world.ann, "view", group, scope=ROOT)
    assert entered(world.ann) == set()
    group.add(world.far_bill)
    assert entered(world.ann) == {"Globex", "far"}


@pytest.mark.parametrize(
    ("action", "target", "scope", "expected"),
    [
        ("add", Account, None, set()),
        ("billing.add_account", EVERYTHING, None, set()),
        ("view", Account, None, {"Acme", "Globex"}),
        ("add", Project, None, {"Acme", "Globex"}),
        ("view", Doc, None, set()),
        ("zoo.view_doc", EVERYTHING, None, set()),
        ("*", Invoice, None, EVERY_SCOPE),
        ("view", Contract, "acme", {"Acme"}),
        ("view", Contract, "web", set()),
        ("view", Project, "web", {"Acme", "web"}),
        ("add", Invoice, "acme", {"Acme", "web", "app"}),
        ("add", Invoice, "web", {"Acme", "web"}),
    ],
)
@pytest.mark.parametrize("by_role", [False, True])
def test_a_model_level_allow_opens_where_its_rows_can_lie(
    world, action, target, scope, expected, by_role
):
    if by_role:
        action = Role.objects.create(name="job", actions=[action])
    authz.grant(world.ann, action, target, scope=getattr(world, scope) if scope else ROOT)
    assert entered(world.ann) == expected


def test_conditions_at_root_open_only_where_they_hold_in_either_store(world, use_policy):
    is_far = [{"equal": {"resource::number": ["far-1"]}}]
    rule = {"resource": "billing.Invoice", "action": ["view"], "effect": "allow"}
    use_policy([{**rule, "conditions": is_far}])
    assert entered(world.ann) == {"Globex", "far"}


def test_conditions_that_only_python_reads_open_nothing_at_root(world):
    doc = Doc.objects.create(team=Team.objects.create(org=Org.objects.create(code="n")), pages=500)
    is_long = [{"equal": {"resource::is_long": [True]}}]
    authz.grant(world.ann, "view", Doc, scope=ROOT, conditions=is_long)
    authz.grant(world.bob, "view", doc, conditions=is_long)
    assert (entered(world.ann, [Org]), entered(world.bob, [Org])) == (set(), {"n"})


def test_owners_and_query_rules_open_nothing(world):
    Invoice.objects.filter(pk=world.web_bill.pk).update(created_by=world.ann)
    Project.objects.filter(pk=world.far.pk).update(lead=world.bob)  # leads approve small invoices
    assert authz.can(world.ann, "view", world.web_bill)
    assert authz.can(world.bob, "approve", world.far_bill)
    assert entered(world.ann) == entered(world.bob) == set()


def test_a_write_is_seen_by_the_next_question_in_the_same_request(world):
    is_urgent = [{"equal": {"resource::tags::name": ["urgent"]}}]
    authz.grant(world.ann, "view", Doc, scope=ROOT, conditions=is_urgent)
    doc = Doc.objects.create(team=Team.objects.create(org=Org.objects.create(code="n")))
    doc.tags.add(Tag.objects.create(name="urgent"))
    with authz.cached():
        assert entered(world.ann, [Org]) == {"n"}
        Tag.objects.update(name="done")
        assert entered(world.ann, [Org]) == set()


def test_the_queries_do_not_grow_with_the_rules(world):
    def count_queries():
        with CaptureQueriesContext(connection) as queries:
            assert not may_enter(AccessorContext(world.ann), world.globex)
            assert list(authz.scopes_for(world.ann, Account)) == [world.acme]
        return len(queries)

    counts = []
    for number in range(4):
        project = Project.objects.create(account=world.acme, name=str(number))
        authz.grant(world.ann, "view", Invoice.objects.create(project=project))
        authz.grant(world.ann, f"action{number}", Invoice, scope=project)
        counts.append(count_queries())
    assert len(set(counts)) == 1


@pytest.mark.django_db
@in_random_worlds
def test_one_scope_and_a_list_of_them_agree(random):
    with built(random) as world, authz.cached():
        for name, user in people(world):
            for model in (Org, Team, Shelf, random.choice([Doc, Report])):
                rows = {
                    thing: model.objects.get(pk=world.rows[thing].pk) for thing in world.of(model)
                }
                opened = [thing for thing in rows if may_enter(AccessorContext(user), rows[thing])]
                assert keys(authz.scopes_for(user, model)) == keys(map(rows.get, opened))

                # Whoever a rule lets view a scope is never shut out of it.
                seen = world.seen_as(model)
                seen.things = {key: replace(row, owners=set()) for key, row in seen.things.items()}
                viewable = {thing for thing in rows if reference.can(seen, name, "view", thing)}
                assert viewable <= set(opened), (name, model)
