"""Fixtures with natural keys keep each rule with its tenant, wherever the ids differ."""

import io
import json

import pytest
from django.apps import apps
from django.contrib.auth.models import User
from django.core import serializers
from django.core.management import CommandError, call_command
from django.core.serializers.base import DeserializationError
from django.db import connection

from goiter_authz import authz
from goiter_authz.models import AuditEntry, Group, GroupMember, Role, RoleAccess
from tests.catalog.models import Book, Imprint, Manuscript, Publisher
from tests.helpers import CHECKOUT
from tests.zoo.models import Org

RELEASED = CHECKOUT / "tests" / "project" / "released"
VISIBLE = {
    "ann": ["Acme", "draft", "second"],
    "bob": ["draft", "second"],
    "cy": ["draft"],
}


@pytest.fixture
def catalog(db, registrations):
    authz.register(Publisher)
    authz.register(Book, scope="publisher")
    authz.register(Manuscript, scope="publisher")
    authz.register(Imprint)


@pytest.fixture
def policy(catalog):
    """Acme has scoped groups and roles, and objects with both kinds of key in rules and groups."""
    load(RELEASED / "natural_hosts.json", RELEASED / "natural_policy.json")


def visible():
    return {
        user.username: sorted(
            row.name
            for model in (Publisher, Book, Manuscript)
            for row in authz.permitted(user, "view", model)
        )
        for user in User.objects.all()
    }


def dump(path, *labels, natural=True):
    options = {"natural_foreign": natural, "natural_primary": natural, "format": path.suffix[1:]}
    call_command("dumpdata", *labels, output=str(path), **options)
    return path


def load(*paths):
    call_command("loaddata", *paths, verbosity=0)


def empty_the_database():
    for label in ("catalog", "goiter_authz"):
        for model in apps.get_app_config(label).get_models():
            model.objects.all().delete()
    AuditEntry.objects.all().delete()


def give_acmes_ids_to_globex():
    acme_id = Publisher.objects.get(name="Acme").pk
    book_ids = list(Book.objects.filter(publisher=acme_id).values_list("pk", flat=True))
    empty_the_database()
    globex = Publisher.objects.create(pk=acme_id, name="Globex")
    for book_id in book_ids:
        Book.objects.create(pk=book_id, name=f"secret {book_id}", publisher=globex)


def test_a_fixture_of_the_first_release_loads_to_the_same_decisions(policy):
    assert visible() == VISIBLE
    load(RELEASED / "natural_policy.json")
    assert (visible(), RoleAccess.objects.count()) == (VISIBLE, 4)


@pytest.mark.parametrize("suffix", ["json", "jsonl", "xml", "yaml"])
def test_rules_stay_with_their_tenant(policy, tmp_path, suffix):
    Publisher.objects.filter(name="Globex").delete()
    fixture = dump(tmp_path / f"all.{suffix}", "goiter_authz", "catalog")
    give_acmes_ids_to_globex()
    for _ in range(2):
        load(fixture)
        assert visible() == VISIBLE
        counts = [model.objects.count() for model in (RoleAccess, Group, Role, GroupMember)]
        assert counts == [4, 3, 2, 3]
    # The digests fit the new ids, or this would store the rule again.
    authz.grant(User.objects.get(username="cy"), "view", Manuscript.objects.get())
    assert RoleAccess.objects.count() == 4


def test_a_policy_whose_tenant_is_missing_is_refused(policy, tmp_path):
    for label in ("Group", "RoleAccess"):
        dump(tmp_path / f"{label}.json", f"goiter_authz.{label}")
    give_acmes_ids_to_globex()
    for fixture in tmp_path.iterdir():
        with pytest.raises(DeserializationError) as error:
            load(fixture)
        assert "Load it before the policy" in f"{error.value} {error.value.__cause__}"
    assert not RoleAccess.objects.exists()


def test_audit_entries_stay_with_their_tenant(policy, tmp_path, django_capture_on_commit_callbacks):
    Group.objects.create(name="new", scope=Publisher.objects.get(name="Acme"))
    fixture = dump(tmp_path / "all.json", "goiter_authz.AuditEntry", "catalog.Publisher")
    give_acmes_ids_to_globex()
    with django_capture_on_commit_callbacks(execute=True):
        load(fixture)
    acme_id = str(Publisher.objects.get(name="Acme").pk)
    assert list(AuditEntry.objects.values_list("scope_id", "tenant_id")) == [(acme_id, acme_id)]


def test_without_natural_keys_a_fixture_has_primary_keys(policy, tmp_path):
    fixture = dump(tmp_path / "all.json", "goiter_authz", "catalog", natural=False)
    assert "natural key" not in fixture.read_text()
    empty_the_database()
    load(fixture)
    assert visible() == VISIBLE


@pytest.mark.parametrize("natural", [False, True])
@pytest.mark.parametrize("key", ["acme", 'natural key:["Acme"]', "primary key:acme"])
def test_a_model_with_no_natural_key_keeps_its_key(make_user, tmp_path, natural, key):
    ann, org = make_user("ann"), Org.objects.create(code=key)
    Org.objects.get_or_create(code="acme")
    group = Group.objects.create(name="staff", scope=org)
    group.add(ann, org)
    authz.grant(group, "view", org)
    fixture = dump(tmp_path / "policy.json", "goiter_authz", natural=natural)
    empty_the_database()
    for _ in range(2):
        load(fixture)
    assert list(authz.permitted(ann, "view", Org)) == [org]
    assert list(Group.objects.get().members(Org)) == [org]


def test_a_rule_whose_row_is_gone_is_not_dumped_under_its_old_id(policy):
    with connection.cursor() as cursor:
        cursor.execute("DELETE FROM catalog_book WHERE name = 'first'")
    with pytest.raises(CommandError, match="authz verify"):
        call_command("dumpdata", "goiter_authz", natural_foreign=True, stdout=io.StringIO())


def test_the_serializers_can_be_called_directly(policy):
    text = serializers.serialize("json", Role.objects.all(), use_natural_foreign_keys=True)
    assert {row["fields"]["scope_id"] for row in json.loads(text)} == {"", 'natural key:["Acme"]'}


def test_a_scope_that_points_at_its_own_group_loads_from_a_fixture_of_its_own(catalog, tmp_path):
    imprint = Imprint.objects.create(name="Pocket")
    imprint.staff = Group.objects.of(imprint)
    imprint.save()
    hosts = dump(tmp_path / "hosts.json", "catalog")
    policy = dump(tmp_path / "policy.json", "goiter_authz")
    empty_the_database()
    load(hosts, policy)
    assert Imprint.objects.get().staff.scope == Imprint.objects.get()
