"""An import stops before anybody is allowed more than they were."""

import json

import pytest
from django.contrib.auth.models import AnonymousUser, Permission, User
from django.contrib.auth.models import Group as AuthGroup
from django.core.management import CommandError
from django.db import connection
from django.test.utils import CaptureQueriesContext
from django.urls import path
from guardian.models import UserObjectPermission
from guardian.shortcuts import assign_perm, remove_perm
from rest_framework import generics, permissions, serializers

from example_project.billing.models import Invoice
from goiter_authz import authz
from goiter_authz._core import batches
from goiter_authz.models._references import content_type_id
from goiter_authz.rest_framework import AuthzViewSetMixin
from tests.helpers import client_for, manage, may, stored_policy, use_urls
from tests.zoo.models import Access, Doc, Report, Team, Voucher

GUARDIANS = [
    "django.contrib.auth.backends.ModelBackend",
    "guardian.backends.ObjectPermissionBackend",
]
OURS = ["goiter_authz.backends.AuthzModelBackend"]
COMMANDS = ["import-guardian", "import-permissions"]
# A permission that is held, the model of a row, and the permission that is gained on that row.
COMING_ALONG = [
    ("change_doc", Doc, "change_draft"),
    ("change_doc", Report, "change_report"),
    ("change_voucher", Voucher, "update_voucher"),
    ("manage_access", Access, "manage_access"),
]


def stopped(*arguments):
    """Runs an import that must stop and store nothing, and returns what it printed."""
    before = stored_policy()
    with pytest.raises(CommandError, match="--accept-gains") as error:
        manage(*arguments)
    assert stored_policy() == before
    return str(error.value)


class InvoiceSerializer(serializers.ModelSerializer):
    class Meta:
        model = Invoice
        fields = ["number"]


class OldView(generics.UpdateAPIView):
    queryset = Invoice.objects.all()
    serializer_class = InvoiceSerializer
    permission_classes = [permissions.DjangoObjectPermissions]


class NewView(AuthzViewSetMixin, OldView):
    permission_classes = [permissions.IsAuthenticated]


@pytest.fixture
def patch(world, settings):
    """Ann may change one of Acme's invoices, the way DjangoObjectPermissions wants it."""
    settings.AUTHENTICATION_BACKENDS = GUARDIANS
    use_urls(settings, [path("old/<pk>", OldView.as_view()), path("new/<pk>", NewView.as_view())])
    editors = AuthGroup.objects.create(name="editors")
    world.ann.groups.add(editors)
    for permission in ("billing.view_invoice", "billing.change_invoice"):
        assign_perm(permission, editors)
        assign_perm(permission, world.ann, world.web_bill)

    def statuses(view):
        client = client_for(User.objects.get(username="ann"))
        invoices = (world.web_bill, world.far_bill)
        return [client.patch(f"/{view}/{row.pk}", {"number": "x"}).status_code for row in invoices]

    assert statuses("old") == [200, 403]
    return statuses


def test_model_permissions_beside_object_ones_do_not_open_other_tenants(patch, settings):
    assert "Lost: 0. Gained: 0." in manage("import-guardian")
    try:
        printed = manage("import-permissions")
    except CommandError as error:
        printed = str(error)
    settings.AUTHENTICATION_BACKENDS = OURS
    assert patch("old") == [403, 403], printed
    assert patch("new") == [200, 404]
    assert "Gained: 4." in printed and "DjangoObjectPermissions" in printed


def test_accepted_gains_are_stored(patch, settings):
    manage("import-guardian")
    before = stored_policy()
    assert "Rules added: 2" in manage("import-permissions", "--accept-gains", "--dry-run")
    assert stored_policy() == before
    report = json.loads(manage("import-permissions", "--accept-gains", "--json"))
    assert report["gained_by_permission"] == {
        "billing.change_invoice": 2,
        "billing.view_invoice": 2,
    }
    assert (report["added"], report["stopped"]) == (2, False)
    settings.AUTHENTICATION_BACKENDS = OURS
    assert patch("old") == [200, 200]


@pytest.mark.parametrize("options", [(), ("--dry-run",), ("--json",)])
def test_the_order_of_the_imports_does_not_matter(patch, options):
    assert "gained: ann billing.change_invoice" in stopped("import-permissions", *options)


def test_the_setting_that_counts_model_permissions_is_a_gain(world, settings):
    assign_perm("view_invoice", world.ann, world.web_bill)
    assign_perm("billing.delete_invoice", world.bob)  # guardian has no row of this permission
    settings.GOITER_AUTHZ = {"MODEL_PERMISSIONS": True}
    printed = stopped("import-guardian")
    assert "Gains of billing.delete_invoice: 3." in printed and "MODEL_PERMISSIONS" in printed
    settings.GOITER_AUTHZ = {}
    assert "Rules added: 1" in manage("import-guardian")


@pytest.mark.parametrize("sign", ["backend", "row", "rule", "table"])
def test_any_sign_of_object_permissions_counts(world, settings, sign):
    assign_perm("billing.view_invoice", world.ann)
    assert "Gained: 0" in manage("import-permissions", "--dry-run")
    if sign == "backend":
        settings.AUTHENTICATION_BACKENDS = GUARDIANS
    elif sign == "row":
        assign_perm("view_project", world.bob, world.web)
    elif sign == "rule":
        authz.grant(world.ann, "view", world.web_bill)
    else:
        settings.INSTALLED_APPS = [app for app in settings.INSTALLED_APPS if app != "guardian"]
    assert "Gained: 3." in stopped("import-permissions")


def test_objects_that_are_yet_to_be_added_are_a_gain(world):
    assign_perm("billing.view_invoice", world.ann)
    assign_perm("view_invoice", world.ann, Invoice.objects.all())
    assert "gained: ann billing.view_invoice on all" in stopped("import-permissions")


def test_add_gains_nothing_since_it_was_never_about_an_object(world, settings):
    settings.AUTHENTICATION_BACKENDS = GUARDIANS
    assign_perm("billing.add_invoice", world.ann)
    assert "Same: 1. Lost: 0. Gained: 0." in manage("import-permissions")
    authz.grant(world.bob, "add", Invoice, scope=world.acme)
    assert "gained: bob billing.add_invoice" in stopped("import-permissions")


@pytest.mark.parametrize("command", COMMANDS)
def test_an_owner_gains_actions_that_nobody_was_given(world, settings, command):
    assign_perm("billing.view_invoice", world.bob)
    Invoice.objects.filter(pk=world.far_bill.pk).update(created_by=world.ann)
    assert f"gained: ann billing.delete_invoice on {world.far_bill.pk}" in stopped(command)
    settings.GOITER_AUTHZ = {"OWNERSHIP": False}
    assert "Gained: 0" in manage(command)


@pytest.mark.parametrize(
    ("command", "held", "model", "gained"),
    [
        ("import-guardian", "change_report", Report, "change_doc"),
        *[(command, *case) for command in COMMANDS for case in COMING_ALONG],
    ],
)
def test_a_permission_that_comes_along_is_a_gain(
    world, registrations, command, held, model, gained
):
    authz.register(Voucher)
    authz.register(Access)
    row = model.objects.create()
    permission = Permission.objects.get(content_type__app_label="zoo", codename=held)
    if command == "import-guardian":
        row = permission.content_type.get_object_for_this_type(pk=row.pk)
        assign_perm(permission, world.ann, row)
    else:
        world.ann.user_permissions.add(permission)
    assert f"gained: ann zoo.{gained} on " in stopped(command)


def test_a_model_permission_of_a_child_gives_nothing_on_its_parent(world):
    report = Report.objects.create()
    assign_perm("zoo.change_report", world.ann)
    assert "Gained: 0." in manage("import-permissions")
    assert may(world.ann, "zoo.change_report", report)
    assert not may(world.ann, "zoo.change_doc", Doc.objects.get(pk=report.pk))


def test_a_row_that_guardian_ignores_is_a_gain(world):
    """With a table of direct keys for teams, guardian does not read its generic one."""
    team = Team.objects.create()
    UserObjectPermission.objects.create(
        user=world.ann,
        permission=Permission.objects.get(content_type__app_label="zoo", codename="view_team"),
        content_type_id=content_type_id(Team),
        object_pk=str(team.pk),
    )
    assert f"gained: ann zoo.view_team on {team.pk}" in stopped("import-guardian")


def test_a_permission_removed_since_the_last_import_is_a_gain(world):
    assign_perm("view_invoice", world.ann, world.web_bill)
    manage("import-guardian")
    remove_perm("view_invoice", world.ann, world.web_bill)
    assert "gained: ann billing.view_invoice" in stopped("import-guardian")


def test_an_inactive_user_is_compared_as_though_let_back_in(world, make_user):
    former = make_user("former", is_active=False)
    assign_perm("view_invoice", former, world.web_bill)
    assert "Lost: 0. Gained: 0." in manage("import-guardian")
    assign_perm("billing.view_invoice", former)
    assert "gained: former (inactive) billing.view_invoice" in stopped("import-permissions")
    assert not User.objects.get(pk=former.pk).is_active


def test_anonymous_users_gain_nothing(world, make_user, settings):
    settings.ANONYMOUS_USER_NAME = "nobody"
    nobody = make_user("nobody")
    assign_perm("view_invoice", nobody, world.web_bill)
    assert "Rules added: 0" in manage("import-guardian")
    assert not may(AnonymousUser(), "view", world.web_bill)

    authz.grant(authz.ANYONE, "view", world.web_bill)
    printed = stopped("import-guardian")
    assert "gained: ann" in printed and "gained: an anonymous user" not in printed
    authz.grant(authz.ANYONE, "view", world.far_bill)
    assert "gained: an anonymous user billing.view_invoice" in stopped("import-guardian")


def test_a_gain_outside_the_sample_is_found(world, monkeypatch):
    monkeypatch.setattr(batches, "BATCH_SIZE", 1)
    Invoice.objects.filter(pk=world.far_bill.pk).update(created_by=world.bob)
    printed = stopped("import-guardian", "--compare", 1)
    assert "Users: 1." in printed and "gained: bob" in printed


def test_a_rule_that_only_python_can_ask_is_compared(world, code_rules):
    assign_perm("view_invoice", world.ann, world.web_bill)
    numbers = set()

    @authz.rule(actions=["view"])
    def by_number(user: User, invoice: Invoice) -> bool:
        return invoice.number in numbers

    assert "Same: 1. Lost: 0. Gained: 0." in manage("import-guardian")
    numbers.add("far-1")
    assert f"gained: bob billing.view_invoice on {world.far_bill.pk}" in stopped("import-guardian")


def test_the_number_of_queries_does_not_grow_with_the_objects(world):
    def count_queries(command):
        with CaptureQueriesContext(connection) as queries:
            manage(command, "--dry-run", "--accept-gains")
        return len(queries)

    commands = ("import-guardian", "import-permissions")
    assign_perm("billing.view_invoice", world.ann)
    assign_perm("view_invoice", world.ann, world.web_bill)
    count_queries("import-guardian")  # it fills the cache of content types
    few = [count_queries(command) for command in commands]
    Invoice.objects.bulk_create(Invoice(project=world.web, number=f"n{n}") for n in range(20))
    assign_perm("view_invoice", world.ann, Invoice.objects.filter(project=world.web))
    assert [count_queries(command) for command in commands] == few
