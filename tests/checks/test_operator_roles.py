"""A slip in the operators' role file draws a warning, and another service's permission does not."""

import pytest
from django.core import checks


@pytest.fixture
def warnings_for(settings, write_file):
    def check(*permissions):
        roles = {"support": list(permissions), "base": ["view"], "export": ["export"]}
        settings.GOITER_AUTHZ = {
            "STRICT_ACTIONS": True,
            "ACTIONS": ["contracts.cancel", "bypass_restrictions"],
            "OPERATORS": {
                "REGISTRY": write_file({"roles": roles}),
                "AUDIENCE": "billing",
                "SERVICES": {"panel": {"TOKENS": ["t" * 20]}},
            },
        }
        messages = checks.run_checks(tags=["goiter_authz"])
        assert not any(message.is_serious() for message in messages)
        return [message.msg for message in messages if message.id == "goiter_authz.W013"]

    return check


@pytest.mark.parametrize(
    ("slip", "meaning"),
    [
        ("View", "'view'"),
        ("edit", "'change'"),
        ("Billing.View_Invoice", "'billing.view_invoice'"),
        ("biling.view_invoice", "'billing.view_invoice'"),
        ("billing.edit_invoice", "'billing.change_invoice'"),
        ("View_invoice", "'billing.view_invoice'"),
        ("contracts.Cancel", "'contracts.cancel'"),
        ("bypass_restriction", "'bypass_restrictions'"),
        ("auth.veiw_group", "'auth.view_group'"),
        ("billing.view_receipt", "renamed or removed"),
        ("base", "'includes'"),
    ],
)
def test_a_slip_names_the_role_and_what_was_meant(warnings_for, slip, meaning):
    (warning,) = warnings_for("view", slip)
    assert repr(slip) in warning
    assert "'support'" in warning
    assert meaning in warning


def test_declared_and_foreign_permissions_draw_no_warning(warnings_for):
    declared = ["*", "read", "billing.view_invoice", "view_invoice", "auth.view_group"]
    foreign = ["shipping.view_parcel", "crm.view_invoice", "refund", "export"]
    assert warnings_for(*declared, "contracts.cancel", *foreign) == []
