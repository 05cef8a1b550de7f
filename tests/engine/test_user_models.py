"""Django fixes its user model at start-up, so each of the others gets a process."""

import os
import subprocess
import sys

import pytest
from django.contrib.auth import get_user_model

from example_project.billing.models import Invoice
from goiter_authz import authz
from goiter_authz.models import Group
from tests.helpers import CHECKOUT

THE_BASICS = f"{__file__}::test_the_user_model_holds_rules_groups_and_objects"


@pytest.mark.parametrize(
    ("model", "tests"),
    [
        (
            "UuidUser",
            [
                THE_BASICS,
                "tests/engine/test_tenant_impersonation.py",
                "tests/engine/test_agreement.py",
            ],
        ),
        ("TextUser", [THE_BASICS, "tests/engine/test_agreement.py"]),
        ("BareUser", [THE_BASICS]),
    ],
)
def test_another_user_model_works(model, tests):
    env = os.environ | {"TEST_USER_MODEL": f"people.{model}", "WORLDS": "3"}
    command = [sys.executable, "-m", "pytest", "-q", *tests]
    run = subprocess.run(command, env=env, cwd=CHECKOUT, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout[-4000:]


def test_the_user_model_holds_rules_groups_and_objects(world):
    team = Group.objects.create(name="team", scope=world.acme)
    team.add(world.ann)
    authz.grant(team, "view", Invoice, scope=world.web)
    authz.grant(world.ann, "view", world.app_bill)
    owned = Invoice.objects.create(project=world.far, created_by=world.ann)
    assert set(Invoice.objects.for_user(world.ann)) == {world.web_bill, world.app_bill, owned}
    for invoice in Invoice.objects.all():
        allowed = invoice != world.far_bill
        assert authz.explain(world.ann, "view", invoice).allowed == allowed
        assert list(authz.who_can("view", invoice)) == [world.ann] * allowed
    assert list(team.members(get_user_model())) == [world.ann]
