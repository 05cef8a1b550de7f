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
from tests.conftest import only_on
from tests.helpers import may
from tests.zoo.models import Doc, Draft, Memo, Org, Page, Report, Shelf, Team

Link = Group.parents.through


@pytest.mark.parametrize("other", ["ACME", "acmé", "acme "])
def test_a_later_row_with_a_lookalike_key_gets_nothing(w, other):
    org = Org.objects.create(code="acme")
    box = Group.objects.create(name="box")
    box.add(org)
    authz.grant(w.ann, "view", [org, box], scope=authz.ROOT)
    authz.grant(w.ann, "view", authz.EVERYTHING, scope=org)
    with connection.cursor() as cursor:
        cursor.execute("DELETE FROM zoo_org")
    twin = Org.objects.create(code=other)
    assert not may(w.ann, "view", twin)
    assert not may(w.ann, "view", Team.objects.create(org=twin))


def test_actions_are_exact_in_lists(w):
    authz.grant(w.ann, "sign", w.web_bill)
    authz.grant(w.ann, ["Sign", "sígn"], w.app_bill)
    assert list(Invoice.objects.for_user(w.ann, "sign")) == [w.web_bill]


def test_a_uuid_is_one_key_however_it_is_spelt(w):
    key = uuid.uuid4()
    page = Page.objects.create(pk=key.hex.upper())
    authz.grant(w.ann, "view", page)
    assert may(w.ann, "view", Page.objects.get(pk=key))


@pytest.mark.parametrize("model", [Doc, Draft, Report])
def test_a_row_that_reuses_a_key_inherits_nothing(w, model):
    doc, box = model.objects.create(pk=77), Group.objects.create(name="box")
    box.add(doc)
    authz.grant(w.ann, "view", [doc, box])
    doc.delete()
    assert not may(w.ann, "view", model.objects.create(pk=77))
    assert (RoleAccess.objects.count(), GroupMember.objects.count()) == (1, 0)


def test_deleting_a_tenant_takes_its_policy_and_no_other(w):
    authz.grant(w.bob, "view", Invoice, scope=authz.ROOT)
    authz.grant(w.ann, "view", w.far_bill)
    kept = set(RoleAccess.objects.all())
    authz.grant(Group.objects.of(w.web), Role.objects.create(name="r", scope=w.acme), Invoice)
    authz.grant(w.ann, "view", Invoice, scope=w.app)
    w.acme.delete()
    assert set(RoleAccess.objects.all()) == kept
    assert not Group.objects.exists()
    assert not Role.objects.exists()


def test_deleting_many_rows_costs_no_query_a_row(w):
    def queries(count):
        Memo.objects.bulk_create(Memo(slug=str(n)) for n in range(count))
        authz.grant(w.ann, "view", Memo.objects.all())
        with CaptureQueriesContext(connection) as captured:
            Memo.objects.all().delete()
        assert not RoleAccess.objects.exists()
        return len(captured)

    assert queries(3) == queries(90)


def test_a_missing_scope_never_means_all_and_a_sweep_finds_it(w):
    org = Org.objects.create(code="gone")
    authz.grant(w.ann, "view", authz.EVERYTHING, scope=org)
    authz.grant(w.ann, "view", [org, w.app_bill])
    with connection.cursor() as cursor:
        cursor.execute("DELETE FROM zoo_org")
    assert not may(w.ann, "view", w.web_bill)
    with pytest.raises(CommandError, match="--fix"):
        call_command("authz", "verify", stdout=io.StringIO())
    call_command("authz", "verify", "--fix", stdout=io.StringIO())
    assert RoleAccess.objects.get().target == w.app_bill
    call_command("authz", "verify", stdout=io.StringIO())


def test_reads_end_on_cycles_that_raw_sql_made(w):
    a, b = Group.objects.create(name="a"), Group.objects.create(name="b")
    Link.objects.bulk_create([Link(from_group=a, to_group=b), Link(from_group=b, to_group=a)])
    top = Shelf.objects.create()
    low = Shelf.objects.create(parent=top)
    Shelf.objects.filter(pk=top.pk).update(parent=low)
    a.add(w.ann)
    authz.grant(b, "view", Shelf, scope=low)
    assert may(w.ann, "view", top)


@pytest.fixture
def deep(w):
    """A document 1,100 shelves below the one that a deny is scoped to."""
    Shelf.objects.bulk_create(Shelf(pk=n + 1, parent_id=n or None) for n in range(1100))
    authz.grant(w.ann, "view", Doc, scope=authz.ROOT)
    RoleAccess.objects.bulk_create(
        [RoleAccess(user=w.ann, action="view", target=Doc, scope=Shelf(pk=1), effect="deny")]
    )
    return Doc.objects.create(shelf_id=1100)


@only_on("sqlite", "postgresql")
def test_a_long_walk_reaches_its_end(w, deep):
    assert not may(w.ann, "view", deep)


@only_on("mysql")
def test_a_walk_that_mariadb_cuts_off_raises(w, deep):
    with pytest.raises(OperationalError, match="max_recursive_iterations"):
        authz.can(w.ann, "view", deep)
    with pytest.raises(OperationalError, match="max_recursive_iterations"):
        list(Doc.objects.for_user(w.ann))


def test_a_chain_of_groups_longer_than_allowed_is_still_read_whole(w):
    groups = [Group.objects.create(name=str(n)) for n in range(30)]
    Link.objects.bulk_create(Link(from_group=a, to_group=b) for a, b in pairwise(groups))
    groups[0].add(w.ann)
    authz.grant(groups[-1], "view", w.web_bill)
    assert may(w.ann, "view", w.web_bill)


def test_decisions_ignore_the_columns_of_mptt(w):
    ours, theirs = (Folder.objects.create(project=each) for each in (w.web, w.far))
    child = Folder.objects.create(project=w.web, parent=ours)
    authz.grant(w.ann, "view", Folder, scope=ours)
    Folder.objects.update(tree_id=1, lft=1, rght=2, level=0)
    assert may(w.ann, "view", child)
    assert not may(w.ann, "view", theirs)


def test_a_dump_loads_where_content_types_have_other_ids(w, tmp_path):
    low, high = (Group.objects.create(name=name, scope=w.acme) for name in ("low", "high"))
    low.add_parent(high)
    low.add(w.ann, w.web_bill)
    role = Role.objects.create(name="outer", scope=w.acme)
    role.includes.add(Role.objects.create(name="inner", actions=["view"]))
    authz.grant(high, role, high)
    authz.grant(w.bob, "change", w.app_bill)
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
        assert list(Invoice.objects.for_user(w.ann)) == [w.web_bill]
        assert may(w.bob, "change", w.app_bill)
    finally:
        ContentType.objects.clear_cache()


@only_on("mysql")
def test_an_instance_is_judged_by_the_row_that_saving_it_would_hit(w):
    theirs = Memo.objects.create(slug="theirs")
    authz.grant(w.ann, "*", Memo, scope=authz.ROOT)
    authz.deny(w.ann, "*", theirs)
    assert not authz.can(w.ann, "change", Memo(slug="THEIRS"))
    assert not authz.can(w.ann, "add", Memo(slug="THEIRS"))
    Memo(slug="THEIRS").delete()
    assert RoleAccess.objects.count() == 1


def test_a_key_that_no_row_can_have_is_refused(w):
    assert not authz.can(w.ann, "view", Doc(pk=10**30))
    assert not authz.can(w.ann, "view", Memo(slug="a\0b"))


def test_keys_with_quotes_and_braces_stay_text_in_a_list_of_many(w):
    rows = [Org.objects.create(code=code) for code in ('a"b', "a\\", "{x,y}", "NULL", "%s", " é")]
    authz.grant(w.ann, "view", rows[:-1])
    assert authz.can_each(w.ann, "view", rows) == [True] * 5 + [False]
    assert set(authz.permitted(w.ann, "view", Org)) == set(rows[:-1])
