"""A list is an ordinary queryset."""

import pickle

import pytest
from django.db.models import Count, Exists, OuterRef

from example_project.billing.models import Folder, Invoice, Project
from goiter_authz import authz
from goiter_authz.models import Group


@pytest.fixture
def mine(w):
    """Two invoices, each reached by several rules, less one that is denied."""
    box = Group.objects.create(name="box", scope=w.acme)
    box.add(w.web_bill, w.app_bill)
    authz.grant(w.ann, "*", [box, w.web_bill])
    authz.grant(w.ann, "*", Invoice, scope=w.acme)
    authz.deny(w.ann, "*", Invoice.objects.create(project=w.web, created_by=w.ann))
    return Invoice.objects.for_user(w.ann)


def test_it_has_no_duplicates_and_needs_no_distinct(w, mine):
    assert list(mine.order_by("pk")) == [w.web_bill, w.app_bill]
    assert "SELECT DISTINCT" not in str(mine.query).partition("FROM")[0]


def test_it_slices_annotates_and_combines(w, mine):
    far = Invoice.objects.filter(project=w.far)
    assert list(mine.order_by("-pk")[:1]) == [w.app_bill]
    assert {row["n"] for row in mine.values("project").annotate(n=Count("pk"))} == {1}
    assert (mine | far).count() == mine.union(far).count() == 3
    assert not (mine & far).exists()
    assert Project.objects.filter(invoices__in=mine).count() == 2
    assert Project.objects.filter(Exists(mine.filter(project=OuterRef("pk")))).count() == 2
    assert list(w.web.invoices.for_user(w.ann)) == [w.web_bill]


def test_it_updates_and_deletes_just_its_rows(w, mine):
    assert mine.update(status="paid") == 2
    assert set(Invoice.objects.filter(status="paid")) == {w.web_bill, w.app_bill}
    mine.delete()
    assert Invoice.objects.count() == 2


def test_it_pickles(w, mine):
    assert pickle.loads(pickle.dumps(mine)).all().count() == 2


def test_a_tree_has_the_scoped_methods_too(w):
    top = Folder.objects.create(project=w.web, name="top")
    low = Folder.objects.create(project=w.web, name="low", parent=top)
    authz.grant(w.ann, "view", Folder, scope=low)
    assert list(Folder.objects.for_user(w.ann)) == [low]
    assert list(Folder.objects.in_scope(top)) == [top, low]


def test_members_and_containing_follow_the_hierarchy(w):
    low, high = (Group.objects.create(name=name, scope=w.acme) for name in ("low", "high"))
    low.add_parent(high)
    low.add(w.ann, w.web_bill)
    high.add(w.app_bill, w.web_bill)
    assert list(high.members(Invoice).order_by("pk")) == [w.web_bill, w.app_bill]
    assert list(high.members(type(w.ann))) == [w.ann]
    assert not high.members(type(w.ann), recursive=False)
    assert set(Group.objects.containing(w.ann)) == {low, high}
    assert set(Group.objects.containing(w.app_bill)) == {high}


def test_it_combines_with_a_filter_on_an_aggregate(w):
    authz.grant(w.ann, "view", [w.web, w.app])
    empty = Project.objects.annotate(n=Count("invoices")).filter(n=0)
    assert set(empty | Project.objects.for_user(w.ann)) == {w.web, w.app}
