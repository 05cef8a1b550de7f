"""Keys, deletes, fixtures, and what raw SQL can leave behind."""

import io
import uuid
from itertools import pairwise

import pytest
from django.apps import apps
from django.contrib.auth.models import Permission
from django.contrib.contenttypes.models import ContentType
from django.core.management import CommandError, call_command
from django.db import OperationalError, connection
from django.test.utils import CaptureQueriesContext

from example_project.billing.models import Folder, Invoice
from goiter_authz import authz
from goiter_authz.models import Group, GroupMember, Role, RoleAccess
from goiter_authz.models._references import unfiltered
from tests.helpers import may, only_on
from tests.zoo.models import Doc, Draft, Memo, Org, Page, Report, Shelf, Team

Link = Group.parents.through


@pytest.mark.parametrize("other", ["ACME", "acmé", "acme "])
def test_a_later_row_with_a_lookalike_key_gets_nothing(world, other):
    org = Org.objects.create(code="acme")
    box = Group.objects.create(name="box")
    box.add(org)
    authz.grant(world.ann, "view", [org, box], scope=authz.ROOT)
    authz.grant(world.ann, "view", authz.EVERYTHING, scope=org)
    with connection.cursor() as cursor:
        cursor.execute("DELETE FROM zoo_org")
    twin = Org.objects.create(code=other)
    assert not may(world.ann, "view", twin)
    assert not may(world.ann, "view", Team.objects.create(org=twin))


def test_actions_are_exact_in_lists(world):
    authz.grant(world.ann, "sign", world.web_bill)
    authz.grant(world.ann, ["Sign", "sígn"], world.app_bill)
    assert list(Invoice.objects.for_user(world.ann, "sign")) == [world.web_bill]


def test_a_uuid_is_one_key_however_it_is_spelt(world):
    key = uuid.uuid4()
    page = Page.objects.create(pk=key.hex.upper())
    authz.grant(world.ann, "view", page)
    assert may(world.ann, "view", Page.objects.get(pk=key))


@pytest.mark.parametrize("model", [Doc, Draft, Report])
def test_a_row_that_reuses_a_key_inherits_nothing(world, model):
    doc, box = model.objects.create(pk=77), Group.objects.create(name="box")
    box.add(doc)
    authz.grant(world.ann, "view", [doc, box])
    doc.delete()
    assert not may(world.ann, "view", model.objects.create(pk=77))
    assert (RoleAccess.objects.count(), GroupMember.objects.count()) == (1, 0)


def test_deleting_a_tenant_takes_its_policy_and_no_other(world):
    authz.grant(world.bob, "view", Invoice, scope=authz.ROOT)
    authz.grant(world.ann, "view", world.far_bill)
    kept = set(RoleAccess.objects.all())
    authz.grant(
        Group.objects.of(world.web), Role.objects.create(name="r", scope=world.acme), Invoice
    )
    authz.grant(world.ann, "view", Invoice, scope=world.app)
    world.acme.delete()
    assert set(RoleAccess.objects.all()) == kept
    assert not Group.objects.exists()
    assert not Role.objects.exists()


def test_deleting_many_rows_costs_no_query_a_row(world):
    def queries(count):
        Memo.objects.bulk_create(Memo(slug=str(n)) for n in range(count))
        authz.grant(world.ann, "view", Memo.objects.all())
        with CaptureQueriesContext(connection) as captured:
            Memo.objects.all().delete()
        assert not RoleAccess.objects.exists()
        return len(captured)

    assert queries(3) == queries(90)


def test_a_missing_scope_never_means_all_and_a_sweep_finds_it(world):
    org = Org.objects.create(code="gone")
    authz.grant(world.ann, "view", authz.EVERYTHING, scope=org)
    authz.grant(world.ann, "view", [org, world.app_bill])
    with connection.cursor() as cursor:
        cursor.execute("DELETE FROM zoo_org")
    assert not may(world.ann, "view", world.web_bill)
    with pytest.raises(CommandError, match="--fix"):
        call_command("authz", "verify", stdout=io.StringIO())
    call_command("authz", "verify", "--fix", stdout=io.StringIO())
    assert RoleAccess.objects.get().target == world.app_bill
    call_command("authz", "verify", stdout=io.StringIO())


def test_reads_end_on_cycles_that_raw_sql_made(world):
    a, b = Group.objects.create(name="a"), Group.objects.create(name="b")
    unfiltered(Link).bulk_create([Link(from_group=a, to_group=b), Link(from_group=b, to_group=a)])
    top = Shelf.objects.create()
    low = Shelf.objects.create(parent=top)
    Shelf.objects.filter(pk=top.pk).update(parent=low)
    a.add(world.ann)
    authz.grant(b, "view", Shelf, scope=low)
    assert may(world.ann, "view", top)


@pytest.fixture
def deep_folders(world):
    """A document 1,100 shelves below the one that a deny is scoped to."""
    Shelf.objects.bulk_create(Shelf(pk=n + 1, parent_id=n or None) for n in range(1100))
    authz.grant(world.ann, "view", Doc, scope=authz.ROOT)
    unfiltered(RoleAccess).bulk_create(
        [RoleAccess(user=world.ann, action="view", target=Doc, scope=Shelf(pk=1), effect="deny")]
    )
    return Doc.objects.create(shelf_id=1100)


@only_on("sqlite", "postgresql")
def test_a_long_walk_reaches_its_end(world, deep_folders):
    assert not may(world.ann, "view", deep_folders)


@only_on("mysql")
def test_a_walk_that_mariadb_cuts_off_raises(world, deep_folders):
    with pytest.raises(OperationalError, match="max_recursive_iterations"):
        authz.can(world.ann, "view", deep_folders)
    with pytest.raises(OperationalError, match="max_recursive_iterations"):
        list(Doc.objects.for_user(world.ann))


def test_a_chain_of_groups_longer_than_allowed_is_still_read_whole(world):
    groups = [Group.objects.create(name=str(n)) for n in range(30)]
    unfiltered(Link).bulk_create(Link(from_group=a, to_group=b) for a, b in pairwise(groups))
    groups[0].add(world.ann)
    authz.grant(groups[-1], "view", world.web_bill)
    assert may(world.ann, "view", world.web_bill)


def test_decisions_ignore_the_columns_of_mptt(world):
    ours, theirs = (Folder.objects.create(project=each) for each in (world.web, world.far))
    child = Folder.objects.create(project=world.web, parent=ours)
    authz.grant(world.ann, "view", Folder, scope=ours)
    Folder.objects.update(tree_id=1, lft=1, rght=2, level=0)
    assert may(world.ann, "view", child)
    assert not may(world.ann, "view", theirs)


def test_a_dump_loads_where_content_types_have_other_ids(world, tmp_path):
    low, high = (Group.objects.create(name=name, scope=world.acme) for name in ("low", "high"))
    low.add_parent(high)
    low.add(world.ann, world.web_bill)
    role = Role.objects.create(name="outer", scope=world.acme)
    role.includes.add(Role.objects.create(name="inner", actions=["view"]))
    authz.grant(high, role, high)
    authz.grant(world.bob, "change", world.app_bill)
    dump = str(tmp_path / "policy.json")
    call_command(
        "dumpdata", "goiter_authz", natural_foreign=True, natural_primary=True, output=dump
    )

    for model in apps.get_app_config("goiter_authz").get_models():
        model.objects.all().delete()
    Permission.objects.all().delete()
    names = list(ContentType.objects.values("app_label", "model"))
    ContentType.objects.all().delete()
    ContentType.objects.clear_cache()
    try:
        ContentType.objects.bulk_create(ContentType(**name) for name in reversed(names))
        for _ in range(2):
            call_command("loaddata", dump, verbosity=0)
        assert RoleAccess.objects.count() == 2
        assert list(Invoice.objects.for_user(world.ann)) == [world.web_bill]
        assert may(world.bob, "change", world.app_bill)
    finally:
        ContentType.objects.clear_cache()


@only_on("mysql")
def test_an_instance_is_judged_by_the_row_that_saving_it_would_hit(world):
    theirs = Memo.objects.create(slug="theirs")
    authz.grant(world.ann, "*", Memo, scope=authz.ROOT)
    authz.deny(world.ann, "*", theirs)
    assert not authz.can(world.ann, "change", Memo(slug="THEIRS"))
    assert not authz.can(world.ann, "add", Memo(slug="THEIRS"))
    Memo(slug="THEIRS").delete()
    assert RoleAccess.objects.count() == 1


def test_a_key_that_no_row_can_have_is_refused(world):
    assert not authz.can(world.ann, "view", Doc(pk=10**30))
    assert not authz.can(world.ann, "view", Memo(slug="a\0b"))


def test_keys_with_quotes_and_braces_stay_text_in_a_list_of_many(world):
    rows = [Org.objects.create(code=code) for code in ('a"b', "a\\", "{x,y}", "NULL", "%s", " é")]
    authz.grant(world.ann, "view", rows[:-1])
    assert authz.can_each(world.ann, "view", rows) == [True] * 5 + [False]
    assert set(authz.permitted(world.ann, "view", Org)) == set(rows[:-1])
