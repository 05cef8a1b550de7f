"""Questions and rules whose odd shape once took them past a deny, or past a scope."""

import pytest
from django.utils.translation import gettext_lazy

from example_project.billing.models import Invoice, Project
from goiter_authz import authz
from goiter_authz.authz import ROOT
from tests.helpers import Escalate, is_authorized, may
from tests.zoo.models import Doc, Org, Shelf, Tag, Team

CONTAINERS = [["delete"], ("delete",), {"delete"}, {"delete": 1}.keys(), gettext_lazy("delete")]


@pytest.fixture
def all_but_delete(world):
    authz.grant(world.ann, "*", Invoice, scope=ROOT)
    authz.deny(world.ann, "delete", Invoice, scope=ROOT)
    return world


@pytest.mark.parametrize("action", [*CONTAINERS, None, Escalate()], ids=repr)
def test_an_action_must_be_a_string(all_but_delete, action):
    ann, bill, acme = all_but_delete.ann, all_but_delete.web_bill, all_but_delete.acme
    questions = [
        lambda action: authz.can(ann, action, bill),
        lambda action: authz.can(ann, action, bill, scope=acme),
        lambda action: authz.can(ann, action, Invoice),
        lambda action: authz.require(ann, action, bill) is None,
        lambda action: authz.explain(ann, action, bill),
        lambda action: authz.can_each(ann, action, [bill, acme])[0],
        lambda action: authz.can_any(ann, action, Invoice),
        lambda action: authz.permitted(ann, action, Invoice),
        lambda action: authz.permitted_fields(ann, action, bill),
        lambda action: authz.who_can(action, bill),
        lambda action: ann.has_perm(action, bill),
    ]
    for ask in questions:
        assert ask("change")
        with pytest.raises(TypeError, match="An action is a word"):
            ask(action)


@pytest.mark.parametrize("action", [*CONTAINERS, iter(["delete"])], ids=lambda a: type(a).__name__)
def test_a_container_is_no_action_for_a_fluent_check(all_but_delete, action):
    ann, bill = all_but_delete.ann, all_but_delete.web_bill
    with pytest.raises(TypeError, match="separate arguments"):
        is_authorized(ann, action, bill)
    assert is_authorized(ann, Escalate(), bill)


def test_an_odd_permission_on_an_unregistered_object_is_left_to_other_backends(world):
    assert not world.ann.has_perm(("tags", "edit"), Tag.objects.create())


def test_a_falsy_scope_is_not_taken_for_root(world, monkeypatch):
    authz.grant(world.ann, "view", world.far_bill)
    monkeypatch.setattr(Project, "__bool__", lambda project: False, raising=False)
    assert not authz.can_any(world.ann, "view", Invoice, scope=world.web)
    assert authz.can_any(world.ann, "view", Invoice, scope=world.far)


def test_a_file_deny_with_no_scope_and_no_accessor_is_logged(world, write_file, file_store, caplog):
    north, south = (Team.objects.create(org=Org.objects.create(code=code)) for code in "ns")
    doc = Doc.objects.create(team=north, shelf=Shelf.objects.create(team=south))
    allow = {"resource": "zoo.Doc", "action": ["view"], "effect": "allow"}
    deny = {**allow, "effect": "deny", "object": doc.pk}
    denies = [{**deny, "accessor": f"user:{name}"} for name in ("nobody", "bob")]
    file_store(write_file([allow, *denies]))
    assert may(world.ann, "view", doc) and not may(world.bob, "view", doc)
    assert "There is no user 'nobody'" in caplog.text


def test_a_deny_on_one_row_defeats_a_code_rule_that_allows_the_whole_model(world, code_rules):
    @authz.rule(actions=["view"])
    def anybody_views_invoices(user: authz.Accessor, model: type[Invoice]) -> bool:
        return True

    authz.deny(world.ann, "view", world.web_bill)
    assert not authz.can(world.ann, "view", Invoice)
    assert authz.can(world.ann, "view", Invoice, scope=world.app)
    assert authz.can(world.bob, "view", Invoice)
