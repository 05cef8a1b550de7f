"""What an API shows."""

import pytest
from django.core.exceptions import ImproperlyConfigured
from django.db import connection
from django.test.utils import CaptureQueriesContext
from rest_framework import pagination, serializers, viewsets
from rest_framework.response import Response

from example_project.billing.models import Account, Folder, Invoice, Project
from goiter_authz import authz
from goiter_authz.authz import EVERYTHING
from goiter_authz.models import Group
from goiter_authz.rest_framework import AuthzFilter, AuthzPermission, AuthzSerializerMixin
from tests.rest_framework.harness import Bills, serializer_for

HTML = {"HTTP_ACCEPT": "text/html"}


@pytest.fixture
def field_limited(world):
    """Ann reads all of Acme, but not the margin of one invoice."""
    authz.grant(world.ann, "view", EVERYTHING, scope=world.acme)
    authz.deny(world.ann, "*", world.app_bill, fields=["margin"])
    Invoice.objects.update(margin=777)


def test_fields_are_hidden_row_by_row(world, api_client, field_limited):
    rows = {row["number"]: row for row in api_client.get("/api/invoices/").json()}
    assert ("margin" in rows["web-1"], "margin" in rows["app-1"]) == (True, False)
    assert rows["app-1"]["allowed"] == ["view"]
    assert b"777" not in api_client.get(f"/api/invoices/{world.app_bill.pk}/", **HTML).content


def test_what_could_be_made_of_a_hidden_field_is_hidden_too(
    world, api_client, field_limited, serve_viewset
):
    class Computed(Bills):
        profit = serializers.SerializerMethodField()
        loud = serializers.SerializerMethodField()
        alias = serializers.CharField(source="margin")
        state = serializers.CharField(source="get_status_display")

        class Meta(Bills.Meta):
            fields = ["profit", "loud", "alias", "state"]
            authz_sources = {"loud": ["number"]}

        def get_profit(self, row):
            return row.margin

        def get_loud(self, row):
            return row.number.upper()

        def to_representation(self, row):
            return super().to_representation(row) | {"extra": row.margin}

    serve_viewset(serializer_class=Computed)
    whole, part = api_client.get("/x/").json()
    assert (len(whole), part) == (5, {"loud": "APP-1", "state": "draft"})


@pytest.mark.parametrize(
    "guard", [{"permission_classes": [AuthzPermission]}, {"filter_backends": [AuthzFilter]}]
)
def test_a_serializer_that_knows_nothing_of_fields_gets_only_whole_rows(
    world, api_client, field_limited, serve_viewset, guard
):
    plain = serializer_for(Invoice, ["number", "margin"])
    serve_viewset(
        viewsets.ModelViewSet, queryset=Invoice.objects.all(), serializer_class=plain, **guard
    )
    assert [row["number"] for row in api_client.get("/x/").json()] == ["web-1"]
    assert api_client.get(f"/x/{world.app_bill.pk}/").status_code == 404


def test_a_handler_that_goes_round_the_serializer_leaks_no_field(
    world, api_client, field_limited, serve_viewset
):
    serve_viewset(
        list=lambda self, request: Response(list(self.get_queryset().values())),
        retrieve=lambda self, request, pk: Response({"margin": self.get_object().margin}),
    )
    assert (
        api_client.get("/x/").status_code
        == api_client.get(f"/x/{world.app_bill.pk}/").status_code
        == 403
    )
    assert api_client.get(f"/x/{world.web_bill.pk}/").status_code == 200
    serve_viewset(get_queryset=lambda self: Invoice.objects.values("id", "number", "margin"))
    with pytest.raises(ImproperlyConfigured, match="values"):
        api_client.get("/x/")


@pytest.mark.parametrize("query", ["ordering=margin", "ordering=-margin,id", "margin=777"])
def test_a_parameter_on_a_hidden_field_is_refused(world, api_client, field_limited, query):
    for url in ("/api/invoices/", f"/api/invoices/{world.app_bill.pk}/"):
        assert api_client.get(f"{url}?{query}").status_code == 403
    assert len(api_client.get("/api/invoices/?ordering=number&search=1&status=draft").json()) == 2


def test_search_reaches_no_hidden_field_or_row(world, api_client, field_limited, serve_viewset):
    serve_viewset(search_fields=["number", "margin"], ordering=["margin"])
    assert (
        api_client.get("/x/?search=7").status_code,
        api_client.get("/x/?page=1").status_code,
    ) == (403, 200)
    serve_viewset(search_fields=["project__name"])
    assert len(api_client.get("/x/?search=web").json()) == 1
    authz.deny(world.ann, "view", world.web)
    assert api_client.get("/x/?search=web").status_code == 403


def test_a_filter_form_neither_offers_nor_confirms_another_tenant(world, api_client, field_limited):
    assert b">far<" not in api_client.get("/api/invoices/", **HTML).content
    assert api_client.get(f"/api/invoices/?project={world.far.pk}").status_code == 400
    assert len(api_client.get(f"/api/invoices/?project={world.web.pk}").json()) == 1


def test_nested_rows_are_filtered_at_every_depth(world, api_client, serve_viewset):
    bills = serializer_for(Invoice, ["number"])
    projects = serializer_for(Project, ["name", "invoices"], invoices=bills(many=True))
    names = serializers.StringRelatedField(many=True, source="projects")
    made = serializer_for(Account, ["projects", "names"], projects=projects(many=True), names=names)
    serve_viewset(queryset=Account.objects.all(), serializer_class=made)
    authz.grant(world.ann, "view", [world.acme, world.web])
    assert api_client.get("/x/").json() == [
        {"projects": [{"name": "web", "invoices": []}], "names": ["web"]}
    ]


def test_a_hidden_parent_is_not_shown_through_its_child(world, api_client, serve_viewset):
    name = serializers.CharField(source="project.name")
    made = serializer_for(Invoice, ["number", "project", "name"], meta={"depth": 2}, name=name)
    serve_viewset(serializer_class=made)
    authz.grant(world.ann, "view", world.web_bill)
    assert api_client.get("/x/").json() == [{"number": "web-1", "project": None}]
    authz.grant(world.ann, "view", world.web)
    (row,) = api_client.get("/x/").json()
    assert (row["name"], row["project"]["name"], row["project"]["account"]) == ("web", "web", None)


def test_the_serializer_guards_itself_outside_a_view(world, rf, field_limited):
    request = rf.get("/")
    request.user = world.ann
    rows = Bills(Invoice.objects.order_by("pk"), many=True, context={"request": request}).data
    assert ["margin" in row for row in rows] == [True, False]
    assert Bills(world.far_bill, context={"request": request}).data == {}
    with pytest.raises(ImproperlyConfigured, match="who is asking"):
        dict(Bills(world.web_bill).data)
    with pytest.raises(TypeError, match="before the serializer"):
        type("Late", (serializers.ModelSerializer, AuthzSerializerMixin), {})


@pytest.mark.parametrize("url", ["/api/invoices/", "/api/projects/", "/api/invoices/?ordering=id"])
def test_a_page_costs_as_many_queries_for_500_rows_as_for_5(world, api_client, field_limited, url):
    conditions = [{"less_than": {"resource::amount": [3]}}]
    authz.grant(world.ann, "change", Invoice, scope=world.acme, conditions=conditions)
    counts = []
    for size in (5, 500):
        new = range(size - Project.objects.filter(account=world.acme).count())
        projects = Project.objects.bulk_create(Project(account=world.acme) for _ in new)
        Invoice.objects.bulk_create(Invoice(project=p, amount=p.pk % 5) for p in projects)
        tree = {"lft": 1, "rght": 2, "level": 0}
        Folder.objects.bulk_create(Folder(project=p, tree_id=p.pk, **tree) for p in projects)
        api_client.get(url)  # content types are read once
        with CaptureQueriesContext(connection) as queries:
            assert len(api_client.get(url).json()) == size
        counts.append(len(queries))
    assert counts[0] == counts[1]


def test_options_and_forms_offer_just_what_is_allowed(world, api_client, make_user):
    url = f"/api/invoices/{world.web_bill.pk}/"
    authz.grant(world.ann, "view", world.web_bill)
    assert (
        "actions"
        not in api_client.options(url).json() | api_client.options("/api/invoices/").json()
    )
    page = api_client.get(url, **HTML)
    assert (page.status_code, b'name="number"' in page.content) == (200, False)
    assert api_client.get("/api/invoices/", **HTML).status_code == 200

    authz.grant(world.ann, "change", world.web_bill, fields=["number", "project", "created_by"])
    authz.grant(world.ann, "add", Invoice, scope=world.app, fields=["project", "number"])
    Group.objects.of(world.acme).add(world.ann, make_user("colleague"))
    for method, address, names in ("PUT", url, 3), ("POST", "/api/invoices/", 2):
        offered = api_client.options(address).json()["actions"][method]
        assert sum(not field["read_only"] for field in offered.values()) == names
    page = api_client.get(url, **HTML).content.decode()
    # She may pick these two projects, but not view them.
    projects = [f">Project {project.pk} (not shown)<" for project in (world.web, world.app)]
    found = [w in page for w in ('name="number"', *projects, ">colleague<")]
    assert found == [True] * 4
    assert [w in page for w in ('name="margin"', ">far<", ">bob<")] == [False] * 3
    assert [w in page for w in (">web<", ">app<", f">Project {world.far.pk} (")] == [False] * 3


def test_a_related_field_does_not_print_a_hidden_row(world, api_client, serve_viewset):
    name = serializers.StringRelatedField(source="project")
    slug = serializers.SlugRelatedField("account__name", source="project", read_only=True)
    serve_viewset(serializer_class=serializer_for(Invoice, ["name", "slug"], name=name, slug=slug))
    authz.grant(world.ann, "view", world.web_bill)
    assert api_client.get("/x/").json() == [{}]
    authz.grant(world.ann, "view", world.web)
    assert api_client.get("/x/").json() == [{"name": "web"}]


def test_a_paginator_counts_no_hidden_row_and_encodes_no_hidden_field(
    world, api_client, field_limited, serve_viewset
):
    def own(self, request):
        page = self.paginate_queryset(Invoice.objects.order_by("pk"))
        return self.get_paginated_response(self.get_serializer(page, many=True).data)

    serve_viewset(list=own, pagination_class=pagination.LimitOffsetPagination)
    assert api_client.get("/x/?limit=1").json()["count"] == 2
    for ordering, status in ("-margin", 403), ("number", 200):
        options = {"ordering": ordering, "page_size": 1}
        serve_viewset(pagination_class=type("Cursor", (pagination.CursorPagination,), options))
        assert api_client.get("/x/").status_code == status
