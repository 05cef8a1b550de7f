"""Stores: combined, swapped, edited and broken."""

from pathlib import Path

import pytest
from django.core import checks

from goiter_authz import authz
from goiter_authz.middleware import AuthzMiddleware
from goiter_authz.models import Group
from goiter_authz.stores import RuleStore
from tests.helpers import may

ALLOW = {"resource": "billing.Invoice", "action": "view", "effect": "allow"}
DENY = ALLOW | {"effect": "deny"}


class ListStore(RuleStore):
    def __init__(self, rules):
        self.rules = rules

    def load(self):
        return self.rules

    def version(self):
        return len(self.rules)


def test_stores_combine_as_one_policy(world, write_file, file_store):
    file_store(
        write_file([DENY | {"conditions": {"equal": {"resource::number": "app-1"}}}]), tables=True
    )
    authz.grant(world.ann, "view", [world.web_bill, world.app_bill])
    assert (may(world.ann, "view", world.web_bill), may(world.ann, "view", world.app_bill)) == (
        True,
        False,
    )


def test_without_the_database_store_rows_are_neither_read_nor_written(
    world, write_file, file_store
):
    authz.grant(world.ann, "view", world.web_bill)
    file_store(write_file([]))
    assert not may(world.ann, "view", world.web_bill)
    with pytest.raises(authz.PolicyError, match="no DatabaseStore"):
        authz.deny(world.ann, "view", world.web_bill)


def test_an_edit_is_picked_up_and_a_broken_one_is_not(
    world, write_file, file_store, tmp_path, caplog
):
    write_file([ALLOW])
    file_store(tmp_path)
    assert may(world.ann, "view", world.web_bill)
    path = write_file([DENY], "more.json")
    assert not may(world.ann, "view", world.web_bill)
    for broken in ("[{", "", [DENY | {"effect": "nope"}]):
        write_file(broken, "more.json")
        assert not may(world.ann, "view", world.web_bill)
    assert caplog.text.count("the last good one stays") == 3
    assert "more.json: rule 1, effect" in caplog.text
    Path(path).unlink()
    assert may(world.ann, "view", world.web_bill)


@pytest.mark.parametrize("content", [None, "[{", {"groups": {"staff": []}}])
def test_a_broken_or_missing_file_at_start_up_is_an_error(
    world, write_file, file_store, tmp_path, content
):
    file_store(tmp_path / "rules.json" if content is None else write_file(content))
    assert "goiter_authz.E010" in [each.id for each in checks.run_checks(tags=["goiter_authz"])]
    with pytest.raises(authz.PolicyError, match=r"rules\.json"):
        AuthzMiddleware(print)
    with pytest.raises(authz.PolicyError):
        authz.can(world.ann, "view", world.web_bill)


def test_a_third_party_store_is_read_again_when_its_version_changes(world, settings):
    rules = [ALLOW]
    store = {"BACKEND": f"{__name__}.ListStore", "OPTIONS": {"rules": rules}}
    settings.GOITER_AUTHZ = {"RULE_STORES": [store]}
    assert may(world.ann, "view", world.web_bill)
    rules.append(DENY)
    assert not may(world.ann, "view", world.web_bill)


def test_a_name_that_is_missing_never_means_all(world, write_file, file_store):
    rules = [
        ALLOW | {"accessor": "group:gone", "scope": "root"},
        ALLOW | {"scope": "billing.Account:9999"},
        ALLOW | {"object_group": "gone"},
        ALLOW | {"object": 9999},
    ]
    file_store(write_file(rules))
    assert not may(world.ann, "view", world.web_bill)


def test_a_file_rule_cannot_tie_two_tenants(world, write_file, file_store, caplog):
    Group.objects.create(name="staff", scope=world.acme).add(world.ann)
    staff = {"group": "staff", "scope": f"billing.Account:{world.acme.pk}"}
    file_store(
        write_file([ALLOW | {"accessor": staff, "object": [world.web_bill.pk, world.far_bill.pk]}])
    )
    assert (may(world.ann, "view", world.web_bill), may(world.ann, "view", world.far_bill)) == (
        True,
        False,
    )
    assert "two tenants" in caplog.text


def test_an_inner_namesake_does_not_lift_a_deny(world, write_file, file_store):
    Group.objects.create(name="temps", scope=world.acme).add(world.ann)
    Group.objects.create(name="temps", scope=world.web)
    deny = DENY | {"accessor": "group:temps", "scope": f"billing.Project:{world.web.pk}"}
    file_store(write_file([ALLOW, deny]))
    assert not may(world.ann, "view", world.web_bill)


def test_a_rule_on_a_group_never_answers_a_check_with_no_target(world, use_policy):
    Group.objects.create(name="shared").add(world.web_bill)
    rule = {"effect": "allow", "accessor": "user:ann", "object_group": "shared"}
    use_policy([rule | {"action": "manage_access"}])
    assert authz.can(world.ann, "manage_access", world.web_bill)
    assert not authz.can(world.ann, "manage_access")
    assert not authz.who_can("manage_access", None)


def test_without_the_database_store_no_stored_rule_counts(world, write_file, file_store):
    authz.grant(world.ann, "*", authz.EVERYTHING, scope=authz.ROOT)
    file_store(write_file([]))
    assert not may(world.ann, "view", world.web_bill)
    assert not (
        world.ann.has_perm("billing.view_invoice")
        or may(world.ann, "billing.add_invoice", world.web)
    )
