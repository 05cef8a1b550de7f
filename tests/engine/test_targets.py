"""Targets that are no single stored row: new instances, whole models, and models in a scope."""

import pytest
from django.contrib.auth.models import User
from django.db import connection, transaction

from example_project.billing.models import Invoice, Note, Project
from goiter_authz import authz
from goiter_authz._core import registry
from goiter_authz.authz import EVERYTHING, ROOT
from goiter_authz.backends import AuthzBackend
from goiter_authz.testing import allow_all
from tests.helpers import may, only_on
from tests.zoo.models import Doc, Memo, Org, Page, Shelf, Tag, Team, Voucher


@pytest.fixture
def zoo(world):
    """Three teams of one org. One doc is the blue team's, and lies on the red team's shelf."""
    world.org = Org.objects.create(code="org")
    world.red, world.blue, world.green = (Team.objects.create(org=world.org) for _ in range(3))
    world.shelf = Shelf.objects.create(team=world.red)
    world.doc = Doc.objects.create(shelf=world.shelf, team=world.blue)
    return world


def test_a_new_row_lies_where_its_path_ends(zoo):
    authz.grant(zoo.ann, "add", Page, scope=zoo.blue)
    authz.grant(zoo.bob, "add", Page, scope=ROOT)
    Doc.objects.bulk_create([Doc(pk=900, team=zoo.red), Doc(pk=901)])
    pages = [Page(doc_id=key) for key in (zoo.doc.pk, 900, 901, None, 902)]
    assert authz.can_each(zoo.ann, "add", pages) == [True, False, False, False, False]
    assert authz.can_each(zoo.bob, "add", pages) == [True, True, True, True, False]


def test_a_new_row_must_lie_in_the_scope_that_is_named(world):
    authz.grant(world.ann, "add", EVERYTHING, scope=world.acme)
    new = Invoice(project=world.web)
    found = [
        authz.can(world.ann, "add", new, scope=each) for each in (world.web, world.acme, world.app)
    ]
    assert found == [True, True, False]
    found = [
        authz.can(world.ann, "add", Note(), scope=each)
        for each in (world.web, world.acme, world.far)
    ]
    assert found == [True, False, False]


def test_a_stored_row_must_lie_in_the_scope_that_is_named(world):
    authz.grant(world.ann, "view", EVERYTHING, scope=ROOT)
    scopes = (ROOT, world.acme, world.app, Project(pk=9999))
    assert [authz.can(world.ann, "view", world.web_bill, scope=each) for each in scopes] == [
        1,
        1,
        0,
        0,
    ]
    assert [authz.can_any(world.ann, "view", Invoice, scope=each) for each in scopes] == [
        1,
        1,
        1,
        0,
    ]


def test_a_deleted_row_is_not_taken_for_a_new_one(world):
    authz.grant(world.ann, "*", EVERYTHING, scope=ROOT)
    stale = Invoice.objects.get(pk=world.web_bill.pk)
    world.web_bill.delete()
    assert not authz.can(world.ann, "view", stale)
    Memo.objects.create(slug="None")
    assert authz.can(world.ann, "add", Memo(slug="new"))
    assert not authz.can(world.ann, "add", Memo(slug="None"))


@only_on("mysql")
def test_a_key_that_the_column_takes_for_another_is_judged_as_that_row(world):
    authz.grant(world.ann, "*", Memo, scope=ROOT)
    authz.deny(world.ann, "change", Memo.objects.create(slug="abc"))
    assert not (
        authz.can(world.ann, "change", Memo(slug="ABC")) or authz.can(world.ann, "add", Memo("ABC"))
    )


def test_a_new_row_gets_the_fields_that_each_of_its_scopes_allows(zoo):
    authz.grant(zoo.ann, "add", Doc, scope=zoo.shelf, fields=["title", "pages"])
    authz.grant(zoo.ann, "add", Doc, scope=zoo.blue, fields=["title", "price"])
    assert authz.permitted_fields(zoo.ann, "add", Doc(shelf=zoo.shelf, team=zoo.blue)) == {"title"}
    with pytest.raises(TypeError, match="another model"):
        authz.permitted_fields(zoo.ann, "zoo.add_doc", zoo.blue)


def test_a_deny_spoils_each_scope_that_shares_a_row_with_it(zoo):
    teams = [zoo.red, zoo.blue, zoo.green]
    authz.grant(authz.AUTHENTICATED, ["view", "add"], Doc, scope=zoo.org)
    authz.deny(zoo.ann, ["view", "add"], Doc, scope=zoo.shelf)
    assert [may(zoo.ann, "zoo.view_doc", each) for each in teams] == [False, False, True]
    assert [may(zoo.ann, "zoo.add_doc", each) for each in teams] == [False, True, True]
    Doc.objects.create(team=zoo.green)
    authz.deny(zoo.bob, "view", Doc.objects.create(team=zoo.red))
    assert [may(zoo.bob, "zoo.view_doc", each) for each in teams] == [False, True, True]


def test_the_backend_takes_a_model_and_leaves_others_permissions_alone(world):
    authz.grant(world.ann, "view", Invoice, scope=ROOT)
    assert world.ann.has_perm("view", Invoice)
    assert AuthzBackend().has_perm(world.ann, "zoo.view_tag", world.web_bill) is False


def test_with_perm_can_take_in_inactive_users(world, make_user):
    gone = make_user("gone", is_active=False)
    authz.grant(authz.AUTHENTICATED, "view", world.web_bill)
    for is_active, expected in (None, {world.ann, world.bob, gone}), (False, {gone}):
        found = AuthzBackend().with_perm("view", is_active, obj=world.web_bill)
        assert set(found) == expected and found.model is User


def test_a_key_that_dangles_in_an_unmanaged_table_gives_one_answer(
    world, registrations, monkeypatch
):
    monkeypatch.setattr(Invoice._meta, "managed", False)
    del registrations[Invoice]
    registry.register(Invoice, scope="project")
    authz.grant(world.ann, "view", Invoice, scope=ROOT)
    with connection.constraint_checks_disabled(), transaction.atomic():
        Invoice.objects.filter(pk=world.web_bill.pk).update(project_id=99_999)
        assert may(world.ann, "view", world.web_bill)
        transaction.set_rollback(True)


def test_no_list_or_menu_opens_for_a_question_about_nothing(world):
    authz.grant(world.ann, "*", EVERYTHING, scope=ROOT)
    assert not authz.can_any(world.ann, "view", Tag)
    assert not authz.can_any(world.ann, "zoo.view_doc", Invoice)
    assert not authz.can_any(world.ann, "view", Project, scope=world.web_bill)
    assert not authz.permitted(world.ann, "zoo.view_tag", Invoice)
    assert "not registered" in str(authz.explain(world.ann, "view", Tag))
    with pytest.raises(TypeError, match="A target is"):
        authz.can(world.ann, "view", str)


def test_a_row_is_a_scope_for_itself_but_not_for_a_new_one(world):
    authz.grant(world.ann, "*", Invoice, scope=world.web_bill)
    assert authz.can(world.ann, "view", Invoice, scope=world.web_bill)
    assert not authz.can(world.ann, "add", Invoice, scope=world.web_bill)


def test_an_allow_further_in_does_not_outrank_a_deny_for_the_whole(world):
    authz.grant(world.ann, "view", Invoice, scope=world.acme)
    authz.grant(world.ann, "view", Invoice, scope=world.web, priority=1)
    authz.deny(world.ann, "view", world.app_bill)
    assert not may(world.ann, "billing.view_invoice", world.acme)


def test_a_deny_that_its_object_has_left_spoils_no_scope(world):
    authz.grant(world.ann, "view", Invoice, scope=ROOT)
    authz.deny(world.ann, "view", world.app_bill)
    Invoice.objects.filter(pk=world.app_bill.pk).update(project=world.far)
    assert authz.can(world.ann, "view", Invoice)


def test_fields_may_be_one_name_and_mean_nothing_without_a_target(world):
    authz.grant(world.ann, "view", EVERYTHING, scope=ROOT, fields=["number"])
    assert authz.can(world.ann, "view", world.web_bill, fields="number")
    assert not authz.can(world.ann, "view", fields=authz.ANY_FIELD)


def test_a_settled_answer_takes_in_every_field_and_says_why(world, make_user):
    root = make_user("root", is_superuser=True)
    assert {"id", "margin"} < authz.permitted_fields(root, "view", world.web_bill)
    assert "superuser" in str(authz.explain(root, "view", world.web_bill))
    with allow_all():
        assert "allow_all" in str(authz.explain(world.ann, "view", world.web_bill))


def test_a_key_to_another_column_leads_to_its_scope(world, registrations):
    authz.register(Voucher, scope="account")
    authz.grant(world.ann, "*", Voucher, scope=world.acme)
    new = [Voucher(account_id=name) for name in ("Acme", "Globex", "Nobody")]
    assert authz.can_each(world.ann, "add", new) == [True, False, False]
    Voucher.objects.bulk_create(new[:2])
    assert [may(world.ann, "view", each) for each in Voucher.objects.order_by("pk")] == [
        True,
        False,
    ]
