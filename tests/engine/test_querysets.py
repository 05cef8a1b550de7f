"""A list is an ordinary queryset."""

import pickle

import pytest
from django.db.models import Count, Exists, OuterRef

from example_project.billing.models import Folder, Invoice, Project
from goiter_authz import authz
from goiter_authz.models import Group


@pytest.fixture
def own_invoices(world):
    """Two invoices, each reached by several rules, less one that is denied."""
    box = Group.objects.create(name="box", scope=world.acme)
    box.add(world.web_bill, world.app_bill)
    authz.grant(world.ann, "*", [box, world.web_bill])
    authz.grant(world.ann, "*", Invoice, scope=world.acme)
    authz.deny(world.ann, "*", Invoice.objects.create(project=world.web, created_by=world.ann))
    return Invoice.objects.for_user(world.ann)


def test_it_has_no_duplicates_and_needs_no_distinct(world, own_invoices):
    assert list(own_invoices.order_by("pk")) == [world.web_bill, world.app_bill]
    assert "SELECT DISTINCT" not in str(own_invoices.query).partition("FROM")[0]


def test_it_slices_annotates_and_combines(world, own_invoices):
    far = Invoice.objects.filter(project=world.far)
    assert list(own_invoices.order_by("-pk")[:1]) == [world.app_bill]
    assert {row["n"] for row in own_invoices.values("project").annotate(n=Count("pk"))} == {1}
    assert (own_invoices | far).count() == own_invoices.union(far).count() == 3
    assert not (own_invoices & far).exists()
    assert Project.objects.filter(invoices__in=own_invoices).count() == 2
    assert Project.objects.filter(Exists(own_invoices.filter(project=OuterRef("pk")))).count() == 2
    assert list(world.web.invoices.for_user(world.ann)) == [world.web_bill]


def test_it_updates_and_deletes_just_its_rows(world, own_invoices):
    assert own_invoices.update(status="paid") == 2
    assert set(Invoice.objects.filter(status="paid")) == {world.web_bill, world.app_bill}
    own_invoices.delete()
    assert Invoice.objects.count() == 2


def test_it_pickles(world, own_invoices):
    assert pickle.loads(pickle.dumps(own_invoices)).all().count() == 2


def test_a_tree_has_the_scoped_methods_too(world):
    top = Folder.objects.create(project=world.web, name="top")
    low = Folder.objects.create(project=world.web, name="low", parent=top)
    authz.grant(world.ann, "view", Folder, scope=low)
    assert list(Folder.objects.for_user(world.ann)) == [low]
    assert list(Folder.objects.in_scope(top)) == [top, low]


def test_members_and_containing_follow_the_hierarchy(world):
    low, high = (Group.objects.create(name=name, scope=world.acme) for name in ("low", "high"))
    low.add_parent(high)
    low.add(world.ann, world.web_bill)
    high.add(world.app_bill, world.web_bill)
    assert list(high.members(Invoice).order_by("pk")) == [world.web_bill, world.app_bill]
    assert list(high.members(type(world.ann))) == [world.ann]
    assert not high.members(type(world.ann), recursive=False)
    assert set(Group.objects.containing(world.ann)) == {low, high}
    assert set(Group.objects.containing(world.app_bill)) == {high}


def test_it_combines_with_a_filter_on_an_aggregate(world):
    authz.grant(world.ann, "view", [world.web, world.app])
    empty = Project.objects.annotate(n=Count("invoices")).filter(n=0)
    assert set(empty | Project.objects.for_user(world.ann)) == {world.web, world.app}
