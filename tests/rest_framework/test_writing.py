"""What an API accepts, however its view is overridden or composed."""

import pytest
from django.core import checks
from django.core.exceptions import ImproperlyConfigured
from rest_framework import permissions, serializers, viewsets
from rest_framework.decorators import action
from rest_framework.response import Response

from example_project.billing.models import Account, Folder, Invoice, Note, Project
from goiter_authz import authz
from goiter_authz.authz import EVERYTHING, ROOT
from goiter_authz.rest_framework import AuthzPermission
from tests.helpers import client_for
from tests.rest_framework.harness import Bills, Guarded, serializer_for
from tests.zoo.models import Doc, Page, Shelf, Team


@pytest.fixture
def ann_may_add(world):
    authz.grant(world.ann, "view", EVERYTHING, scope=world.acme)
    authz.grant(world.ann, ["add", "change"], Invoice, scope=world.web)


def stored():
    return list(Invoice.objects.order_by("pk").values())


def test_what_perform_create_or_update_adds_is_checked(
    world, api_client, ann_may_add, serve_viewset
):
    def save(self, serializer):
        Note.objects.create(text="a side effect")
        serializer.save(project=world.far)

    serve_viewset(perform_create=save, perform_update=save)
    before, body = stored(), {"number": "x", "project": world.web.pk}
    assert api_client.post("/x/", body).status_code == 403
    assert api_client.put(f"/x/{world.web_bill.pk}/", body).status_code == 403
    assert (stored(), Note.objects.count()) == (before, 0)


def test_many_rows_are_created_together_or_not_at_all(
    world, api_client, ann_may_add, serve_viewset
):
    serve_viewset(get_serializer=lambda self, **kw: Guarded.get_serializer(self, many=True, **kw))
    body = [{"number": "x", "project": project.pk} for project in (world.web, world.app)]
    assert api_client.post("/x/", body).status_code == 403
    assert not Invoice.objects.filter(number="x").exists()
    assert api_client.post("/x/", body[:1] * 2).status_code == 201
    assert Invoice.objects.filter(number="x", created_by=world.ann).count() == 2


def test_a_hidden_relation_reads_as_a_missing_one(world, api_client, ann_may_add):
    hidden, missing = (
        api_client.post("/api/invoices/", {"number": "x", "project": pk})
        for pk in (world.far.pk, 99999)
    )
    assert hidden.status_code == 400
    assert hidden.content.replace(str(world.far.pk).encode(), b"99999") == missing.content


def test_someone_who_may_only_add_can_name_the_scope_and_learns_the_key(
    world, api_client, settings
):
    settings.GOITER_AUTHZ = {"OWNERSHIP": False}
    small = [{"less_than": {"resource::amount": [10]}}]
    authz.grant(world.ann, "add", Invoice, scope=world.web, conditions=small)
    body = {"number": "x", "project": world.web.pk}
    assert api_client.post("/api/invoices/", body | {"amount": 10}).status_code == 403
    assert api_client.post("/api/invoices/", body).json() == {
        "id": Invoice.objects.get(number="x").pk
    }


def test_a_forbidden_field_is_refused_and_an_untouched_one_is_kept(world, api_client):
    url = f"/api/invoices/{world.web_bill.pk}/"
    authz.grant(world.ann, "view", world.web_bill, fields=["id", "number", "project", "amount"])
    authz.grant(world.ann, "change", world.web_bill, fields=["number"])
    # Guessing the hidden margin right must not be told from guessing it wrong.
    for body in ({"amount": 5}, {"margin": 5}, {"margin": 0}, {"margin": "x"}):
        assert api_client.patch(url, body | {"number": "no"}).status_code == 403
    assert api_client.put(url, api_client.get(url).json() | {"number": "new"}).status_code == 200
    assert api_client.put(url, {"number": "newer"}, format="multipart").status_code == 200
    assert Invoice.objects.get(number="newer").project == world.web


def test_a_field_limit_on_add_holds_past_the_serializer(world, api_client, serve_viewset):
    authz.grant(world.ann, "add", Invoice, scope=world.web, fields=["number", "project"])
    body = {"number": "x", "project": world.web.pk}
    for own in ({}, {"perform_create": lambda self, s: Invoice.objects.create(**s.validated_data)}):
        serve_viewset(**own)
        assert api_client.post("/x/", body | {"margin": 1}).status_code == 403
        assert api_client.post("/x/", body).status_code == 201


def test_an_update_that_uses_no_serializer_needs_every_field(world, api_client, serve_viewset):
    def update(self, request, **kwargs):
        Invoice.objects.filter(pk=self.get_object().pk).update(**request.data)
        return Response(status=204)

    serve_viewset(update=update)
    authz.grant(world.ann, "view", world.web_bill)
    authz.grant(world.ann, "change", world.web_bill, fields=["number"])
    before = stored()
    assert api_client.put(f"/x/{world.web_bill.pk}/", {"margin": 1}).status_code == 403
    assert stored() == before


def test_a_reverse_relation_cannot_take_rows_over(world, api_client, serve_viewset):
    serve_viewset(
        queryset=Account.objects.all(), serializer_class=serializer_for(Account, ["projects"])
    )
    authz.grant(world.ann, "*", EVERYTHING, scope=world.acme)
    authz.grant(world.ann, "view", world.far)
    body = {"projects": [world.web.pk, world.app.pk, world.far.pk]}
    assert api_client.patch(f"/x/{world.acme.pk}/", body).status_code == 403
    assert Project.objects.get(name="far").account == world.globex
    authz.grant(world.ann, "change", world.far)
    assert api_client.patch(f"/x/{world.acme.pk}/", body).status_code == 403  # it changes tenant
    authz.grant(world.ann, "manage_access", world.far)
    assert api_client.patch(f"/x/{world.acme.pk}/", body).status_code == 200


def test_setting_a_list_keeps_the_members_that_are_hidden(world, api_client, serve_viewset):
    shelf = Shelf.objects.create()
    seen, unseen = Doc.objects.create(shelf=shelf), Doc.objects.create(shelf=shelf)
    serve_viewset(queryset=Shelf.objects.all(), serializer_class=serializer_for(Shelf, ["docs"]))
    authz.grant(world.ann, "*", [shelf, seen])
    body = api_client.get(f"/x/{shelf.pk}/").json()
    assert body == api_client.put(f"/x/{shelf.pk}/", body).json() == {"docs": [seen.pk]}
    assert set(shelf.docs.all()) == {seen, unseen}


def test_a_many_to_many_owner_cannot_be_forged(world, api_client, serve_viewset):
    serve_viewset(
        queryset=Doc.objects.all(), serializer_class=serializer_for(Doc, ["title", "editors"])
    )
    authz.grant(world.ann, "add", Doc, scope=ROOT)
    assert api_client.post("/x/", {"editors": [world.bob.pk]}).status_code == 403
    assert not Doc.objects.exists() and not Doc.editors.through.objects.exists()


def test_a_nested_write_is_judged_row_by_row(world, api_client, serve_viewset):
    def create(self, values):
        bills = values.pop("invoices")
        project = Project.objects.create(**values)
        for each in bills:
            Invoice.objects.create(project=project, **each)
        return project

    bills = serializer_for(Invoice, ["number"])(many=True)
    made = serializer_for(Project, ["name", "account", "invoices"], invoices=bills, create=create)
    serve_viewset(queryset=Project.objects.all(), serializer_class=made)
    authz.grant(world.ann, "add", Project, scope=world.acme)
    body = {"name": "new", "account": world.acme.pk, "invoices": [{"number": "x"}]}
    assert api_client.post("/x/", body).status_code == 403
    assert not Project.objects.filter(name="new").exists()
    authz.grant(world.ann, "add", Invoice, scope=world.acme)
    assert api_client.post("/x/", body).status_code == 201


def test_a_folder_cannot_be_put_inside_itself(world, api_client):
    outer = Folder.objects.create(project=world.web)
    inner = Folder.objects.create(project=world.web, parent=outer)
    authz.grant(world.ann, "*", EVERYTHING, scope=world.acme)
    assert api_client.patch(f"/api/folders/{outer.pk}/", {"parent": inner.pk}).status_code == 400


def test_a_custom_action_is_checked_under_its_own_name(
    world, api_client, ann_may_add, serve_viewset
):
    url = f"/api/invoices/{world.web_bill.pk}/approve/"
    assert api_client.post(url).status_code == 403
    authz.grant(world.ann, "approve", world.web_bill)
    assert api_client.post(url).json()["status"] == "approved"

    def purge(self, request):
        return Response(self.get_queryset().delete()[0])

    serve_viewset(purge=action(detail=False, methods=["post"], permission_classes=[])(purge))
    Invoice.objects.update(created_by=world.ann)
    assert api_client.post("/x/purge/").status_code == 403
    Invoice.objects.update(created_by=None)
    authz.grant(world.ann, "purge", Invoice, scope=world.app)
    assert api_client.post("/x/purge/").json() == 1


def test_it_composes_with_other_permission_classes(
    world, api_client, ann_may_add, serve_viewset, make_user
):
    staff = client_for(make_user("staff", is_staff=True))
    serve_viewset(permission_classes=[permissions.IsAdminUser | AuthzPermission])
    assert (len(staff.get("/x/").json()), len(api_client.get("/x/").json())) == (3, 2)
    assert staff.patch(f"/x/{world.far_bill.pk}/", {"project": world.web.pk}).status_code == 200
    assert api_client.patch(f"/x/{world.app_bill.pk}/", {"number": "x"}).status_code == 403
    for classes in ([permissions.IsAdminUser & AuthzPermission], [permissions.IsAdminUser]):
        serve_viewset(permission_classes=classes)
        assert (staff.get("/x/").status_code, api_client.get("/x/").status_code) == (403, 403)
    serve_viewset(
        get_permissions=lambda self: [],
        get_queryset=lambda self: Invoice.objects.filter(number="web-1"),
    )
    assert (staff.get("/x/").status_code, len(api_client.get("/x/").json())) == (403, 1)


def test_the_permission_alone_guards_or_fails_loudly(world, api_client, ann_may_add, serve_viewset):
    alone = {"permission_classes": [AuthzPermission], "queryset": Invoice.objects.all()}
    plain = serializer_for(Invoice, ["number", "project"])
    serve_viewset(viewsets.ModelViewSet, serializer_class=plain, **alone)
    assert len(api_client.get("/x/").json()) == 2
    assert api_client.post("/x/", {"number": "x", "project": world.app.pk}).status_code == 403
    serve_viewset(viewsets.ModelViewSet, list=lambda self, request: Response(stored()), **alone)
    with pytest.raises(ImproperlyConfigured, match="past every guard"):
        api_client.get("/x/")


@pytest.mark.parametrize("key", ["x", "9" * 30, "-1", "a\0b", "é", "1e999"])
def test_a_malformed_id_is_never_an_error(world, api_client, serve_viewset, key):
    authz.grant(world.ann, "*", EVERYTHING, scope=ROOT)
    slug = serializers.SlugRelatedField("title", queryset=Doc.objects.all(), source="doc")
    for model, name, made in (
        (Invoice, "project", Bills),
        (Team, "org", serializer_for(Team, ["org"])),
        (Doc, "team", serializer_for(Doc, ["team"])),
        (Page, "slug", serializer_for(Page, ["slug"], slug=slug)),
    ):
        serve_viewset(queryset=model.objects.all(), serializer_class=made)
        assert api_client.get(f"/x/{key}/".replace("\0", "%00")).status_code == 404
        for value in (key, [key], {key: key}):
            assert api_client.post("/x/", {name: value}).status_code == 400
        huge = f'{{"{name}": 1e999}}'
        assert api_client.post("/x/", huge, content_type="application/json").status_code == 400


def test_a_routed_view_with_no_guard_is_warned_of(serve_viewset):
    def warned(*base, **attributes):
        serve_viewset(*base, **attributes)
        return [each.id for each in checks.run_checks(tags=["goiter_authz"])]

    bare = {"serializer_class": Bills}
    assert warned(viewsets.ModelViewSet, **bare) == ["goiter_authz.W003"]
    assert warned(viewsets.ModelViewSet, authz_exempt=True, **bare) == warned() == []
    bare["permission_classes"] = [permissions.IsAdminUser | AuthzPermission]
    assert warned(viewsets.ModelViewSet, **bare) == []
    opened = action(detail=False, permission_classes=[])(lambda self, request: None)
    opened.mapping["get"] = opened.__name__ = "opened"
    assert warned(viewsets.ModelViewSet, opened=opened, **bare) == ["goiter_authz.W003"]


class IsOdd(permissions.BasePermission):
    def has_object_permission(self, request, view, obj):
        return obj.number == "far-1"


@pytest.mark.parametrize(
    ("base", "other"),
    [(viewsets.ModelViewSet, IsOdd), (Guarded, IsOdd), (Guarded, IsOdd & permissions.AllowAny)],
)
def test_a_class_for_objects_opens_its_objects_and_nothing_more(
    world, api_client, serve_viewset, base, other
):
    plain = serializer_for(Invoice, ["number", "project"])
    rows = Invoice.objects.all()
    serve_viewset(
        base, queryset=rows, serializer_class=plain, permission_classes=[other | AuthzPermission]
    )
    assert api_client.get("/x/").json() == client_for(None).get("/x/").json() == []
    assert api_client.post("/x/", {"number": "x", "project": world.far.pk}).status_code == 400
    assert api_client.get(f"/x/{world.web_bill.pk}/").status_code == 404
    assert (
        api_client.patch(f"/x/{world.far_bill.pk}/", {"number": "mine"}).json()["number"] == "mine"
    )


def test_a_create_that_finds_an_old_row_does_not_capture_it(world, api_client, serve_viewset):
    old = Note.objects.create(text="old")
    made = serializer_for(Note, ["text"], create=lambda self, values: Note.objects.get(**values))
    serve_viewset(queryset=Note.objects.all(), serializer_class=made)
    authz.grant(world.ann, "*", EVERYTHING, scope=world.web)
    with authz.use_scope(world.web):
        assert api_client.post("/x/", {"text": "old"}).status_code == 403
    assert not authz.can(world.ann, "view", old)


def test_a_list_action_that_stands_for_add_or_change_is_held_to_it(
    world, api_client, ann_may_add, serve_viewset
):
    class Bulk(serializers.ListSerializer):
        def update(self, rows, values):
            rows.model.objects.filter(pk=world.web_bill.pk).update(**values[0])
            return rows

    def edit(self, request):
        serializer = self.get_serializer(
            self.get_queryset(), data=request.data, many=True, partial=True
        )
        serializer.is_valid(raise_exception=True)
        serializer.save()
        return Response(status=204)

    def plant(self, request):
        return Response(Invoice.objects.create(project=world.far).pk)

    made = serializer_for(Invoice, ["project", "number"], meta={"list_serializer_class": Bulk})
    post, before = action(detail=False, methods=["post"]), stored()
    names = {"edit": "change", "plant": "add"}
    serve_viewset(edit=post(edit), plant=post(plant), serializer_class=made, authz_actions=names)
    assert api_client.post("/x/edit/", [{"project": world.app.pk}]).status_code == 403
    assert api_client.post("/x/plant/").status_code == 403
    assert stored() == before
    assert api_client.post("/x/edit/", [{"number": "x"}]).status_code == 204
