"""A condition that can never hold, and a resource that only looks foreign, say so."""

import pytest

from example_project.billing.models import Invoice
from goiter_authz import authz
from goiter_authz._languages.files.rule_file_parser import parse_rule_files
from goiter_authz._maintenance.load import load
from goiter_authz.authz import EVERYTHING, ROOT, PolicyWarning
from goiter_authz.models import RoleAccess
from tests.helpers import manage

# So every write here that is not expected to warn is a test for false alarms.
pytestmark = pytest.mark.filterwarnings("error::goiter_authz.authz.PolicyWarning")

STATUS, AMOUNT, CLOCK = "resource::status", "resource::amount", "context::time_of_day"
RULE = {"resource": "billing.Invoice", "action": "view", "effect": "allow"}


def in_any(block):
    return {"any": {"path": "resource::project::invoices", "conditions": [block]}}


@pytest.mark.parametrize(
    ("slip", "meant", "words"),
    [
        ({"equal": {STATUS: ["draft", "payed"]}}, {"equal": {STATUS: ["paid"]}}, "mean 'paid'"),
        ({"not_equal": {STATUS: ["Paid"]}}, {"not_equal": {STATUS: ["paid"]}}, "choices"),
        ({"starts_with": {STATUS: ["x"]}}, {"starts_with": {STATUS: ["p"]}}, "choices"),
        (
            in_any({"equal": {"item::status": "x"}}),
            in_any({"equal": {"item::status": "paid"}}),
            "x",
        ),
        ({"equal": {AMOUNT: []}}, {"equal": {AMOUNT: ["resource::margin"]}}, "never holds"),
        ({"not_equal": {AMOUNT: []}}, {"not_equal": {AMOUNT: [0]}}, "always holds"),
        (
            {"in_network": {"context::origin": []}},
            {"in_network": {"context::origin": ["::/0"]}},
            "never holds",
        ),
        ({"exists": {"context::flag": False}}, {"exists": {"context::flag": True}}, "missing"),
        (
            [{"equal": {STATUS: "paid"}}, {"equal": {STATUS: "draft"}}],
            [{"equal": {STATUS: ["paid", "draft"]}}, {"not_equal": {STATUS: "draft"}}],
            "no value meets",
        ),
        (
            {"contains_all": {STATUS: ["paid", "draft"]}},
            {"contains_all": {"resource::project::invoices::status": ["paid", "draft"]}},
            "no value meets",
        ),
        (
            {"greater_than": {CLOCK: "22:00"}, "less_than": {CLOCK: "06:00"}},
            {"greater_or_equal": {CLOCK: "06:00"}, "less_or_equal": {CLOCK: "06:00"}},
            "no value meets",
        ),
    ],
    ids=str,
)
def test_a_condition_with_a_fixed_outcome_warns(world, slip, meant, words):
    with pytest.warns(PolicyWarning, match=words):
        authz.deny(world.ann, "view", Invoice, scope=ROOT, conditions=slip)
    authz.deny(world.ann, "view", Invoice, scope=ROOT, conditions=meant)
    assert RoleAccess.objects.count() == 2


def test_a_file_and_the_stored_rules_are_reported_but_not_refused(world, settings, write_file):
    settings.GOITER_AUTHZ = {"STRICT_ACTIONS": True}
    path = write_file([RULE | {"conditions": [{"equal": {STATUS: ["payed"]}}]}])
    assert "Warnings: 1" in manage("check", path)
    with pytest.warns(PolicyWarning, match="rule 1.*'payed'"):
        load(parse_rule_files([path]))
    assert "'payed'" in manage("check")
    Invoice.objects.filter(pk=world.web_bill.pk).update(status="payed")
    assert list(authz.permitted(world.ann, "view", Invoice)) == [world.web_bill]


def test_a_rule_on_everything_is_judged_by_the_models_that_it_fits(world):
    with pytest.warns(PolicyWarning, match="never holds"):
        authz.grant(world.ann, "view", EVERYTHING, scope=ROOT, conditions={"equal": {STATUS: []}})
    authz.grant(world.ann, "view", EVERYTHING, scope=ROOT, conditions={"equal": {STATUS: "paid"}})


@pytest.mark.parametrize("name", ["billing::Invoice", "Billing::invoice", "us::billing::Invoice"])
def test_an_app_label_as_a_namespace_is_skipped_with_a_warning(world, write_file, file_store, name):
    path = write_file([RULE | {"resource": name}])
    file_store(path, NAMESPACE="us")
    report = manage("check", path)
    assert "Did you mean 'billing.Invoice'?" in report
    assert "skipped: 1" in report
    assert "Did you mean 'billing.Invoice'?" in manage("check")
    assert not authz.can(world.ann, "view", world.web_bill)


@pytest.mark.parametrize("name", ["billing::Receipt", "shop::Invoice", "them::billing::Invoice"])
def test_another_services_resource_is_skipped_quietly(db, write_file, name):
    report = manage("check", write_file([RULE | {"resource": name}]))
    assert "Warnings: 0" in report
    assert "skipped: 1" in report
