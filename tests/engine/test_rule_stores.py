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


def test_stores_combine_as_one_policy(w, file, file_store):
    file_store(file([DENY | {"conditions": {"equal": {"resource::number": "app-1"}}}]), tables=True)
    authz.grant(w.ann, "view", [w.web_bill, w.app_bill])
    assert (may(w.ann, "view", w.web_bill), may(w.ann, "view", w.app_bill)) == (True, False)


def test_without_the_database_store_rows_are_neither_read_nor_written(w, file, file_store):
    authz.grant(w.ann, "view", w.web_bill)
    file_store(file([]))
    assert not may(w.ann, "view", w.web_bill)
    with pytest.raises(authz.PolicyError, match="no DatabaseStore"):
        authz.deny(w.ann, "view", w.web_bill)


def test_an_edit_is_picked_up_and_a_broken_one_is_not(w, file, file_store, tmp_path, caplog):
    file([ALLOW])
    file_store(tmp_path)
    assert may(w.ann, "view", w.web_bill)
    path = file([DENY], "more.json")
    assert not may(w.ann, "view", w.web_bill)
    for broken in ("[{", "", [DENY | {"effect": "nope"}]):
        file(broken, "more.json")
        assert not may(w.ann, "view", w.web_bill)
    assert caplog.text.count("the last good one stays") == 3
    assert "more.json: rule 1, effect" in caplog.text
    Path(path).unlink()
    assert may(w.ann, "view", w.web_bill)


@pytest.mark.parametrize("content", [None, "[{", {"groups": {"staff": []}}])
def test_a_broken_or_missing_file_at_start_up_is_an_error(w, file, file_store, tmp_path, content):
    file_store(tmp_path / "rules.json" if content is None else file(content))
    assert "goiter_authz.E010" in [each.id for each in checks.run_checks(tags=["goiter_authz"])]
    with pytest.raises(authz.PolicyError, match=r"rules\.json"):
        AuthzMiddleware(print)
    with pytest.raises(authz.PolicyError):
        authz.can(w.ann, "view", w.web_bill)


def test_a_third_party_store_is_read_again_when_its_version_changes(w, settings):
    rules = [ALLOW]
    store = {"BACKEND": f"{__name__}.ListStore", "OPTIONS": {"rules": rules}}
    settings.GOITER_AUTHZ = {"RULE_STORES": [store]}
    assert may(w.ann, "view", w.web_bill)
    rules.append(DENY)
    assert not may(w.ann, "view", w.web_bill)


def test_a_name_that_is_missing_never_means_all(w, file, file_store):
    rules = [
        ALLOW | {"accessor": "group:gone", "scope": "root"},
        ALLOW | {"scope": "billing.Account:9999"},
        ALLOW | {"object_group": "gone"},
        ALLOW | {"object": 9999},
    ]
    file_store(file(rules))
    assert not may(w.ann, "view", w.web_bill)


def test_a_file_rule_cannot_tie_two_tenants(w, file, file_store, caplog):
    Group.objects.create(name="staff", scope=w.acme).add(w.ann)
    staff = {"group": "staff", "scope": f"billing.Account:{w.acme.pk}"}
    file_store(file([ALLOW | {"accessor": staff, "object": [w.web_bill.pk, w.far_bill.pk]}]))
    assert (may(w.ann, "view", w.web_bill), may(w.ann, "view", w.far_bill)) == (True, False)
    assert "two tenants" in caplog.text


def test_an_inner_namesake_does_not_lift_a_deny(w, file, file_store):
    Group.objects.create(name="temps", scope=w.acme).add(w.ann)
    Group.objects.create(name="temps", scope=w.web)
    deny = DENY | {"accessor": "group:temps", "scope": f"billing.Project:{w.web.pk}"}
    file_store(file([ALLOW, deny]))
    assert not may(w.ann, "view", w.web_bill)


def test_a_rule_on_a_group_never_answers_a_check_with_no_target(w, adopt):
    Group.objects.create(name="shared").add(w.web_bill)
    rule = {"effect": "allow", "accessor": "user:ann", "object_group": "shared"}
    adopt([rule | {"action": "manage_access"}])
    assert authz.can(w.ann, "manage_access", w.web_bill)
    assert not authz.can(w.ann, "manage_access")
    assert not authz.who_can("manage_access", None)


def test_without_the_database_store_no_stored_rule_counts(w, file, file_store):
    authz.grant(w.ann, "*", authz.EVERYTHING, scope=authz.ROOT)
    file_store(file([]))
    assert not may(w.ann, "view", w.web_bill)
    assert not (w.ann.has_perm("billing.view_invoice") or may(w.ann, "billing.add_invoice", w.web))
