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
from tests.conftest import only_on
from tests.helpers import may
from tests.zoo.models import Doc, Memo, Org, Page, Shelf, Tag, Team, Voucher


@pytest.fixture
def z(w):
    """Three teams of one org. One doc is the blue team's, and lies on the red team's shelf."""
    w.org = Org.objects.create(code="org")
    w.red, w.blue, w.green = (Team.objects.create(org=w.org) for _ in range(3))
    w.shelf = Shelf.objects.create(team=w.red)
    w.doc = Doc.objects.create(shelf=w.shelf, team=w.blue)
    return w


def test_a_new_row_lies_where_its_path_ends(z):
    authz.grant(z.ann, "add", Page, scope=z.blue)
    authz.grant(z.bob, "add", Page, scope=ROOT)
    Doc.objects.bulk_create([Doc(pk=900, team=z.red), Doc(pk=901)])
    pages = [Page(doc_id=key) for key in (z.doc.pk, 900, 901, None, 902)]
    assert authz.can_each(z.ann, "add", pages) == [True, False, False, False, False]
    assert authz.can_each(z.bob, "add", pages) == [True, True, True, True, False]


def test_a_new_row_must_lie_in_the_scope_that_is_named(w):
    authz.grant(w.ann, "add", EVERYTHING, scope=w.acme)
    new = Invoice(project=w.web)
    found = [authz.can(w.ann, "add", new, scope=each) for each in (w.web, w.acme, w.app)]
    assert found == [True, True, False]
    found = [authz.can(w.ann, "add", Note(), scope=each) for each in (w.web, w.acme, w.far)]
    assert found == [True, False, False]


def test_a_stored_row_must_lie_in_the_scope_that_is_named(w):
    authz.grant(w.ann, "view", EVERYTHING, scope=ROOT)
    scopes = (ROOT, w.acme, w.app, Project(pk=9999))
    assert [authz.can(w.ann, "view", w.web_bill, scope=each) for each in scopes] == [1, 1, 0, 0]
    assert [authz.can_any(w.ann, "view", Invoice, scope=each) for each in scopes] == [1, 1, 1, 0]


def test_a_deleted_row_is_not_taken_for_a_new_one(w):
    authz.grant(w.ann, "*", EVERYTHING, scope=ROOT)
    stale = Invoice.objects.get(pk=w.web_bill.pk)
    w.web_bill.delete()
    assert not authz.can(w.ann, "view", stale)
    Memo.objects.create(slug="None")
    assert authz.can(w.ann, "add", Memo(slug="new"))
    assert not authz.can(w.ann, "add", Memo(slug="None"))


@only_on("mysql")
def test_a_key_that_the_column_takes_for_another_is_judged_as_that_row(w):
    authz.grant(w.ann, "*", Memo, scope=ROOT)
    authz.deny(w.ann, "change", Memo.objects.create(slug="abc"))
    assert not (
        authz.can(w.ann, "change", Memo(slug="ABC")) or authz.can(w.ann, "add", Memo("ABC"))
    )


def test_a_new_row_gets_the_fields_that_each_of_its_scopes_allows(z):
    authz.grant(z.ann, "add", Doc, scope=z.shelf, fields=["title", "pages"])
    authz.grant(z.ann, "add", Doc, scope=z.blue, fields=["title", "price"])
    assert authz.permitted_fields(z.ann, "add", Doc(shelf=z.shelf, team=z.blue)) == {"title"}
    with pytest.raises(TypeError, match="another model"):
        authz.permitted_fields(z.ann, "zoo.add_doc", z.blue)


def test_a_deny_spoils_each_scope_that_shares_a_row_with_it(z):
    teams = [z.red, z.blue, z.green]
    authz.grant(authz.AUTHENTICATED, ["view", "add"], Doc, scope=z.org)
    authz.deny(z.ann, ["view", "add"], Doc, scope=z.shelf)
    assert [may(z.ann, "zoo.view_doc", each) for each in teams] == [False, False, True]
    assert [may(z.ann, "zoo.add_doc", each) for each in teams] == [False, True, True]
    Doc.objects.create(team=z.green)
    authz.deny(z.bob, "view", Doc.objects.create(team=z.red))
    assert [may(z.bob, "zoo.view_doc", each) for each in teams] == [False, True, True]


def test_the_backend_takes_a_model_and_leaves_others_permissions_alone(w):
    authz.grant(w.ann, "view", Invoice, scope=ROOT)
    assert w.ann.has_perm("view", Invoice)
    assert AuthzBackend().has_perm(w.ann, "zoo.view_tag", w.web_bill) is False


def test_with_perm_can_take_in_inactive_users(w, user):
    gone = user("gone", is_active=False)
    authz.grant(authz.AUTHENTICATED, "view", w.web_bill)
    for is_active, expected in (None, {w.ann, w.bob, gone}), (False, {gone}):
        found = AuthzBackend().with_perm("view", is_active, obj=w.web_bill)
        assert set(found) == expected and found.model is User


def test_a_key_that_dangles_in_an_unmanaged_table_gives_one_answer(w, registrations, monkeypatch):
    monkeypatch.setattr(Invoice._meta, "managed", False)
    del registrations[Invoice]
    registry.register(Invoice, scope="project")
    authz.grant(w.ann, "view", Invoice, scope=ROOT)
    with connection.constraint_checks_disabled(), transaction.atomic():
        Invoice.objects.filter(pk=w.web_bill.pk).update(project_id=99_999)
        assert may(w.ann, "view", w.web_bill)
        transaction.set_rollback(True)


def test_no_list_or_menu_opens_for_a_question_about_nothing(w):
    authz.grant(w.ann, "*", EVERYTHING, scope=ROOT)
    assert not authz.can_any(w.ann, "view", Tag)
    assert not authz.can_any(w.ann, "zoo.view_doc", Invoice)
    assert not authz.can_any(w.ann, "view", Project, scope=w.web_bill)
    assert not authz.permitted(w.ann, "zoo.view_tag", Invoice)
    assert "not registered" in str(authz.explain(w.ann, "view", Tag))
    with pytest.raises(TypeError, match="A target is"):
        authz.can(w.ann, "view", str)


def test_a_row_is_a_scope_for_itself_but_not_for_a_new_one(w):
    authz.grant(w.ann, "*", Invoice, scope=w.web_bill)
    assert authz.can(w.ann, "view", Invoice, scope=w.web_bill)
    assert not authz.can(w.ann, "add", Invoice, scope=w.web_bill)


def test_an_allow_further_in_does_not_outrank_a_deny_for_the_whole(w):
    authz.grant(w.ann, "view", Invoice, scope=w.acme)
    authz.grant(w.ann, "view", Invoice, scope=w.web, priority=1)
    authz.deny(w.ann, "view", w.app_bill)
    assert not may(w.ann, "billing.view_invoice", w.acme)


def test_a_deny_that_its_object_has_left_spoils_no_scope(w):
    authz.grant(w.ann, "view", Invoice, scope=ROOT)
    authz.deny(w.ann, "view", w.app_bill)
    Invoice.objects.filter(pk=w.app_bill.pk).update(project=w.far)
    assert authz.can(w.ann, "view", Invoice)


def test_fields_may_be_one_name_and_mean_nothing_without_a_target(w):
    authz.grant(w.ann, "view", EVERYTHING, scope=ROOT, fields=["number"])
    assert authz.can(w.ann, "view", w.web_bill, fields="number")
    assert not authz.can(w.ann, "view", fields=authz.ANY_FIELD)


def test_a_settled_answer_takes_in_every_field_and_says_why(w, user):
    root = user("root", is_superuser=True)
    assert {"id", "margin"} < authz.permitted_fields(root, "view", w.web_bill)
    assert "superuser" in str(authz.explain(root, "view", w.web_bill))
    with allow_all():
        assert "allow_all" in str(authz.explain(w.ann, "view", w.web_bill))


def test_a_key_to_another_column_leads_to_its_scope(w, registrations):
    authz.register(Voucher, scope="account")
    authz.grant(w.ann, "*", Voucher, scope=w.acme)
    new = [Voucher(account_id=name) for name in ("Acme", "Globex", "Nobody")]
    assert authz.can_each(w.ann, "add", new) == [True, False, False]
    Voucher.objects.bulk_create(new[:2])
    assert [may(w.ann, "view", each) for each in Voucher.objects.order_by("pk")] == [True, False]
