"""Rules that can never apply say so, wherever they are written."""

import json
import warnings
from contextlib import contextmanager

import pytest
from django.contrib.auth import get_user_model
from django.contrib.messages import get_messages
from django.core import checks
from django.core.exceptions import ImproperlyConfigured
from django.core.management import CommandError
from django.db import connection
from django.test.utils import CaptureQueriesContext

from example_project.billing.models import Account, Contract, Invoice, Project
from goiter_authz import authz
from goiter_authz._languages.files.rule_file_parser import parse_rule_files
from goiter_authz._maintenance.load import load
from goiter_authz.authz import EVERYTHING, ROOT, PolicyError, PolicyWarning
from goiter_authz.models import Group, Role, RoleAccess
from goiter_authz.testing import assert_can, assert_cannot
from tests.helpers import client_for, days_from_now, manage, refused, stored_policy
from tests.zoo.models import Doc, Report

# So every write here that is not expected to warn is a test for false alarms.
pytestmark = pytest.mark.filterwarnings("error::goiter_authz.authz.PolicyWarning")

ADMIN = "/admin/goiter_authz"


@pytest.fixture
def strict(settings):
    settings.GOITER_AUTHZ = {"STRICT_ACTIONS": True, "ACTIONS": ["run_reports"]}


@pytest.fixture(params=["warning", "strict"])
def objects_to(request, settings):
    """Expects one warning and a stored change or, with STRICT_ACTIONS, a refusal."""
    settings.GOITER_AUTHZ = {"STRICT_ACTIONS": request.param == "strict"}

    @contextmanager
    def warns_and_stores(words):
        before = stored_policy()
        with pytest.warns(PolicyWarning) as caught:
            yield
        (warning,) = caught
        assert words in str(warning.message)
        assert stored_policy() != before

    return refused if request.param == "strict" else warns_and_stores


@contextmanager
def unnoticed():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PolicyWarning)
        yield


MEANINGS = {
    "delte": "'delete'",
    "veiw": "'view'",
    "chanhe": "'change'",
    "views": "'view'",
    "View": "'view'",
    "READ": "'view'",
    "updte": "'change'",
    "aprove": "'approve'",
    "manage-access": "'manage_access'",
    "edit": "'change'",
    "Remove": "'delete'",
    "all": "'*'",
    "view;change": "the list ['view', 'change']",
    "billing.delte_invoice": "'billing.delete_invoice'",
    "billing.edit_invoice": "'billing.change_invoice'",
    "billing.read_invoice": "'billing.view_invoice'",
    "billing.view_invoices": "'billing.view_invoice'",
    "biling.view_invoice": "'billing.view_invoice'",
    "invoice.view": "'billing.view_invoice'",
    "edit_invoice": "'billing.change_invoice'",
    "billing.view": "'view'",
    "zoo.can_publsh": "'zoo.can_publish'",
    "billing.view_receipt": "renamed or removed",
    "billing.publish_invoice": "renamed or removed",
}

ORDINARY_ACTIONS = """
    export import publish archive share comment review preview charge exchange delegate reject
    cancel download upload lead load send pay sign audit admin manage invite assign disapprove
    unapprove restore refund release rate reset edit_notes approve_2 bypass_restrictions
    contracts.cancel reports.view_dashboard billing.run_payroll export_invoice view_margin
    read create update destroy * approve approve_invoice billing.approve_invoice manage_access
""".split()  # noqa: SIM905


def test_a_near_miss_names_what_was_meant(world, objects_to):
    for action, meaning in MEANINGS.items():
        for target in (world.web_bill, EVERYTHING):
            with objects_to(meaning):
                authz.deny(world.ann, action, target, scope=world.acme)
        with objects_to(meaning):
            Role.objects.create(name=f"role of {action}", actions=["view", action])


def test_ordinary_actions_draw_no_warning(world):
    for target in (world.web_bill, Invoice, EVERYTHING):
        actions = [action for action in ORDINARY_ACTIONS if action != "create"]
        assert authz.grant(world.ann, actions, target, scope=world.acme)
    Role.objects.create(name="everything", actions=ORDINARY_ACTIONS)
    for action in ORDINARY_ACTIONS:
        if action != "*":
            assert_cannot(world.bob, action, world.web_bill)


def test_a_target_or_scope_that_the_action_never_meets(world, objects_to):
    shelf = Group.objects.create(name="shelf", scope=world.acme)
    for action, target, scope, words in (
        ("add", world.web, world.acme, "with a scope to add it in"),
        ("billing.add_invoice", shelf, world.acme, "with a scope to add it in"),
        ("view_invoice", world.web, world.acme, "must be on billing.Invoice"),
        ("impersonate", shelf, world.acme, "never applies to a group"),
        ("impersonate", Invoice, world.acme, "only to users"),
        ("view", Account, world.web, "No account can lie"),
        ("view", Contract, world.web, "No contract can lie"),
    ):
        with objects_to(words):
            authz.grant(world.ann, action, target, scope=scope)
    with objects_to("not registered"):
        Role.objects.create(name="groups", actions=["auth.view_group"])

    authz.grant(world.ann, ["add", "view"], [Invoice, Project, EVERYTHING], scope=world.web)
    authz.grant(world.ann, "impersonate", EVERYTHING, scope=world.acme)


def test_impersonation_is_dead_in_a_scope_that_holds_no_user(world, registrations, objects_to):
    authz.register(get_user_model())
    Group.objects.of(world.acme).add(world.bob)
    with objects_to("No user can lie"):
        authz.grant(world.ann, "impersonate", get_user_model(), scope=world.acme)
    assert not authz.can(world.ann, "impersonate", world.bob)
    authz.grant(world.ann, "impersonate", get_user_model(), scope=ROOT)
    assert authz.can(world.ann, "impersonate", world.bob)


def test_a_roles_name_is_no_action(world, objects_to):
    Role.objects.create(name="accountant", actions=["view"], scope=world.acme)
    Role.objects.create(name="Auditor", actions=["view"])
    with objects_to('the role "accountant"'):
        authz.grant(world.ann, "accountant", Invoice, scope=world.web)
    with objects_to('the role "Auditor"'):
        authz.grant(world.ann, "auditor", world.far_bill)
    with objects_to('the role "accountant"'):
        Role.objects.create(name="lead", actions=["accountant"], scope=world.acme)


def test_another_tenants_role_is_never_named(world, settings):
    Role.objects.create(name="accountant", actions=["view"], scope=world.globex)
    Role.objects.create(name="export", actions=["export"])
    authz.grant(world.ann, ["accountant", "export"], [world.web_bill, Invoice], scope=world.acme)
    authz.grant(world.ann, "accountant", Invoice, scope=ROOT)
    assert_cannot(world.bob, "accountant", world.web_bill)

    settings.GOITER_AUTHZ = {"STRICT_ACTIONS": True}
    with pytest.raises(PolicyError) as error:
        authz.deny(world.ann, "accountant", world.web_bill)
    assert "role" not in str(error.value)


def test_a_rule_saved_directly(world, objects_to):
    with objects_to("'delete'"):
        RoleAccess.objects.create(accessor=world.ann, action="delte", target=Invoice)
    (rule,) = authz.grant(world.ann, "view", world.web_bill)
    rule.action = "add"
    with objects_to("add it in"):
        rule.save()


def test_a_warning_points_at_the_caller_and_as_an_error_stores_nothing(world):
    with pytest.raises(PolicyWarning):
        authz.grant(world.ann, ["view", "edit"], world.web_bill)
    assert not RoleAccess.objects.exists()
    with pytest.warns(PolicyWarning) as caught:
        authz.grant(world.ann, "edit", [world.web_bill, world.app_bill, world.far_bill])
        Role.objects.create(name="editor", actions=["edit"])
    assert [warning.filename for warning in caught] == [__file__, __file__]


def test_a_rule_that_has_ended_already_only_warns(world, strict):
    with pytest.warns(PolicyWarning, match="in the past"):
        (rule,) = authz.deny(world.ann, "view", world.web_bill, expires_at=days_from_now(-1))
    rule.expires_at = days_from_now(-2)
    rule.save()


def test_declared_actions_cost_no_query(world):
    with CaptureQueriesContext(connection) as queries:
        authz.grant(world.ann, ["view", "approve"], world.web_bill)
    assert not any("LOWER(" in query["sql"] for query in queries)


def test_strict_actions_accepts_only_what_is_declared(world, strict, registrations):
    del registrations[Doc]
    authz.register(Doc, scope=("shelf", "team"), actions=["edit", "archive"])
    for action, target in (
        ("archive", Doc),
        ("edit", Report),
        ("archive", EVERYTHING),
        ("can_publish", Doc),
        ("billing.approve_invoice", EVERYTHING),
        ("update", Invoice),
        ("run_reports", EVERYTHING),
    ):
        assert authz.grant(world.ann, action, target, scope=ROOT)
    assert_can(world.ann, "run_reports")
    for action, target in (("archive", Invoice), ("approve", Project), ("export", EVERYTHING)):
        with refused("is not declared"):
            authz.grant(world.ann, action, target, scope=ROOT)


def test_dead_rules_can_be_cleared_away_under_strict_actions(world, settings):
    with unnoticed():
        first, second, third = authz.grant(world.ann, ["edit", "add", "export"], world.web_bill)
        role = Role.objects.create(name="old", actions=["edit", "delte"])
    settings.GOITER_AUTHZ = {"STRICT_ACTIONS": True}
    with pytest.raises(CommandError, match=f"error: stored rule {third.pk}: The action 'export'"):
        manage("check")

    third.expires_at = days_from_now(1)
    role.actions = ["edit"]
    for row in (third, role):
        with pytest.warns(PolicyWarning):
            row.save()
    assert authz.revoke(world.ann, [first.action, second.action], world.web_bill) == 2
    third.delete()
    role.delete()
    assert "Errors: 0. Warnings: 0." in manage("check")


@pytest.mark.parametrize("actions", [["two words"], ["*"], [3], [""]])
def test_a_bad_declaration_is_refused(actions, settings, registrations):
    with pytest.raises(ImproperlyConfigured, match=r"actions= of billing\.Account"):
        authz.register(Account, actions=actions)
    settings.GOITER_AUTHZ = {"ACTIONS": actions}
    assert "goiter_authz.E007" in [error.id for error in checks.run_checks(tags=["goiter_authz"])]


def test_assertions_notice_a_mistyped_action(world, settings):
    Role.objects.create(name="accountant", actions=["view"], scope=world.acme)
    authz.grant(world.ann, "*", world.web_bill)
    with pytest.warns(PolicyWarning, match="'delete'"):
        assert_cannot(world.bob, "delte", world.web_bill)
    with pytest.warns(PolicyWarning, match="'change'"):
        assert_can(world.ann, "edit", world.web_bill)
    with pytest.warns(PolicyWarning, match="the role"):
        assert_cannot(world.bob, "accountant", world.web_bill)

    settings.GOITER_AUTHZ = {"STRICT_ACTIONS": True}
    with pytest.raises(PolicyError, match="not declared"):
        assert_cannot(world.bob, "export", world.web_bill)
    assert_cannot(world.bob, "add", world.web)
    assert_cannot(world.bob, "billing.view_invoice", world.web)


def deny_in_file(action, **others):
    return {"effect": "deny", "action": action, "resource": "billing.Invoice", **others}


def test_a_load_names_the_file(world, objects_to, write_file):
    acme = f"billing.Account:{world.acme.pk}"
    manage("load", write_file({"roles": {"clerk": {"actions": ["view"]}}}))
    for content, words in (
        ([deny_in_file("View")], "Did you mean 'view'"),
        ([deny_in_file("add", object=world.web_bill.pk)], "add it in"),
        ([deny_in_file("clerk")], 'the role "clerk"'),
        ({"roles": {"clerk": {"actions": ["edit"]}}}, "rules.json"),
        (
            {
                "roles": {"payer": {"actions": ["view"], "scope": acme}},
                "groups": {"staff": {"scope": acme}},
                "rules": [deny_in_file("payer", accessor="group:staff")],
            },
            'the role "payer"',
        ),
    ):
        with objects_to(words):
            load(parse_rule_files([write_file(content)]))


def test_the_commands_print_warnings(world, write_file, file_store):
    path = write_file([deny_in_file("View")])
    assert "rule 1: The action 'View'" in json.loads(manage("check", "--json", path))["warnings"][0]
    with unnoticed():
        assert "warning: " in manage("load", path)
        assert len(json.loads(manage("load", "--json", path))["warnings"]) == 1
    Role.objects.create(name="clerk", actions=["view"])
    file_store(write_file([deny_in_file("clerk")], "store.json"), tables=True)
    report = manage("check")
    assert 'the role "clerk"' in report
    assert "warning: stored rule" in report


def test_a_file_store_warns_when_it_is_read(world, write_file, file_store, caplog):
    file_store(write_file([deny_in_file("delte")]))
    with pytest.warns(PolicyWarning, match=r"rules\.json.*'delete'"):
        authz.can(world.ann, "delete", world.web_bill)
    assert "'delete'" in caplog.text
    authz.can(world.ann, "delete", world.web_bill)


def test_a_strict_file_store_keeps_its_last_good_rules(world, write_file, file_store):
    allow = {"effect": "allow", "action": "*", "resource": "billing.Invoice"}
    file_store(write_file([allow, deny_in_file("delte")]), STRICT_ACTIONS=True)
    assert "goiter_authz.E010" in [error.id for error in checks.run_checks(tags=["goiter_authz"])]
    write_file([allow, deny_in_file("delete")])
    assert authz.can(world.ann, "view", world.web_bill)
    write_file([allow, deny_in_file("delte")])
    assert not authz.can(world.ann, "delete", world.web_bill)


@pytest.fixture
def owner_of_acme(world, acme_manager):
    authz.grant(acme_manager, "*", EVERYTHING, scope=world.acme)
    return acme_manager


def test_the_admin_shows_the_warning_or_the_refusal(world, owner_of_acme, client, settings):
    client.force_login(owner_of_acme)
    staff, acme = f"group:{world.staff.pk}", f"billing.Account:{world.acme.pk}"
    rule = {"effect": "deny", "accessor": staff, "action": "edit", "target": "billing.Invoice"}
    posts = {
        f"{ADMIN}/roleaccess/add/": rule,
        f"{ADMIN}/role/add/": {"name": "editor", "scope": acme, "actions": ["edit"]},
        f"/admin/billing/invoice/{world.web_bill.pk}/access/": {
            "share": "1",
            "accessor": staff,
            "actions": ["edit"],
        },
    }
    settings.GOITER_AUTHZ = {"STRICT_ACTIONS": True}
    before = stored_policy()
    for url, data in posts.items():
        assert "Did you mean &#x27;change&#x27;?" in client.post(url, data).text
    assert stored_policy() == before

    settings.GOITER_AUTHZ = {}
    for url, data in posts.items():
        response = client.post(url, data)
        levels = [message.level_tag for message in get_messages(response.wsgi_request)]
        assert levels.count("warning") == 1
        assert "Did you mean &#x27;change&#x27;?" in client.get(response.url).text


def test_the_api_returns_the_warning_or_the_refusal(world, owner_of_acme, settings):
    api = client_for(owner_of_acme)
    rule = {"accessor": f"group:{world.staff.pk}", "action": "edit", "target": "billing.Invoice"}
    role = {"name": "editor", "scope": f"billing.Account:{world.acme.pk}", "actions": ["edit"]}
    for kind, body in (("rules", rule), ("roles", role)):
        settings.GOITER_AUTHZ = {"STRICT_ACTIONS": True}
        response = api.post(f"/api/access/{kind}/", body)
        assert (response.status_code, "'change'" in response.text) == (400, True)
        settings.GOITER_AUTHZ = {}
        (warning,) = api.post(f"/api/access/{kind}/", body).json()["warnings"]
        assert "'change'" in warning
    assert "warnings" not in api.post("/api/access/rules/", rule | {"action": "view"}).json()


def test_declared_actions_are_offered(world, owner_of_acme, client, strict, registrations):
    del registrations[Invoice]
    authz.register(Invoice, scope=("folder", "project"), actions=["send"])
    client.force_login(owner_of_acme)

    def offered(term):
        response = client.get(f"{ADMIN}/roleaccess/pick/action/", {"term": term})
        return [choice["id"] for choice in response.json()["results"]]

    assert {"send", "approve", "run_reports"} <= set(offered(""))
    assert offered("export") == []
    page = client.get(f"/admin/billing/invoice/{world.web_bill.pk}/access/")
    assert "send" in [row.action for row in page.context["people"]]
    invoice = client_for(owner_of_acme).get(f"/api/invoices/{world.web_bill.pk}/").json()
    assert invoice["allowed"] == ["change", "delete", "view", "approve", "send"]


@pytest.mark.parametrize("through_group", [False, True])
def test_a_revoke_that_leaves_the_access_in_place_warns(world, strict, through_group):
    holder = world.ann
    if through_group:
        holder = Group.objects.create(name="staff", scope=world.acme)
        holder.add(world.ann)
    authz.grant(holder, "view", Invoice, scope=world.web)
    for action, target, scope in (
        ("*", EVERYTHING, {"scope": world.acme}),
        ("*", Invoice, {}),
        ("view", world.web_bill, {}),
    ):
        with pytest.warns(PolicyWarning, match="removed nothing"):
            assert authz.revoke(world.ann, action, target, **scope) == 0

    assert authz.revoke(world.ann, "*", EVERYTHING, scope=world.globex) == 0
    assert authz.revoke(world.ann, "view", world.app_bill) == 0
    assert authz.revoke(world.ann, "change", Invoice) == 0
    assert authz.revoke(world.ann, "*", EVERYTHING, effect="deny") == 0
    assert [authz.revoke(holder, "view", Invoice) for _ in range(2)] == [1, 0]
    with pytest.warns(PolicyWarning, match="Did you mean 'view'"):
        authz.revoke(world.ann, "veiw", Invoice)


def test_bulk_writes_are_checked_too(world, objects_to):
    with objects_to("delete"):
        Role.objects.bulk_create([Role(name="cleaner", actions=["delte"])])
    (rule,) = authz.deny(world.ann, "view", Invoice, scope=world.acme)
    with objects_to("view"):
        RoleAccess.objects.filter(pk=rule.pk).update(action="veiw")
