"""manage.py authz verify."""

import json
from datetime import timedelta
from itertools import pairwise

import pytest
from django.contrib.contenttypes.models import ContentType
from django.core.management import CommandError
from django.db import connection, transaction
from django.utils import timezone

from example_project.billing.models import Folder, Invoice, Project
from example_project.billing.seed import seed
from goiter_authz import authz
from goiter_authz.models import Group, GroupMember, Role, RoleAccess
from goiter_authz.models._references import unfiltered
from tests.helpers import manage, may, refused, stored_policy
from tests.zoo.models import Memo, Org


def verify(*options):
    try:
        printed, is_clean = manage("verify", "--json", *options), True
    except CommandError as error:
        printed, is_clean = str(error), False
    found = json.JSONDecoder().raw_decode(printed)[0]["findings"]
    assert is_clean == all(each["state"] == "fixed" for each in found)
    return sorted(each["kind"] for each in found)


def test_a_sound_policy_has_no_finding(db):
    seed()
    assert verify() == []


def test_what_is_safe_to_mend_is_mended(world):
    past, future = (timezone.now() + timedelta(days=days) for days in (-1, 1))
    authz.grant(world.ann, "view", [world.web_bill, world.app_bill], expires_at=future)
    Group.objects.of(world.acme).add(world.ann, expires_at=future)
    authz.grant(world.bob, "view", world.app_bill, expires_at=past)
    Group.objects.of(world.acme).add(world.bob, expires_at=past)
    connection.cursor().execute("DELETE FROM billing_invoice WHERE id = %s", [world.web_bill.pk])
    Folder.objects.create(project=world.web, parent=Folder.objects.create(project=world.web))
    before = stored_policy()
    assert verify() == ["orphan"]
    assert stored_policy() == before
    for damage in ({"lft": 7}, {"rght": 9}, {"level": 3}, {"tree_id": 9}, {"parent": None}):
        Folder.objects.exclude(parent=None).update(**damage)
        assert "tree" in verify("--fix")
        assert verify() == []
    assert RoleAccess.objects.get().user == GroupMember.objects.get().user == world.ann


def test_what_would_change_a_decision_is_left_to_a_person(world, settings):
    settings.GOITER_AUTHZ = {"MAX_DEPTH": 2}
    link, (a, b, *chain) = Group.parents.through, (Group.objects.create(name=n) for n in "abcdef")
    ours, theirs = Group.objects.of(world.acme), Group.objects.of(world.globex)
    pairs = [(a, b), (b, a), (ours, theirs), *pairwise(chain)]
    unfiltered(link).bulk_create(link(from_group=x, to_group=y) for x, y in pairs)
    role, includes = Role.objects.create(name="role"), Role.includes.through
    other = Role.objects.create(name="other")
    unfiltered(includes).bulk_create(
        [includes(from_role=role, to_role=other), includes(from_role=other, to_role=role)]
    )
    ours.add(world.app_bill)
    authz.deny(world.ann, "view", world.app_bill)
    Project.objects.filter(pk=world.app.pk).update(account=world.globex)
    authz.deny(world.ann, "view", Invoice, scope=world.acme, fields=["margin"])
    unfiltered(RoleAccess).filter(target_kind="model").update(fields=["gone"])
    top = Folder.objects.create(project=world.web)
    Folder.objects.filter(pk=top.pk).update(
        parent=Folder.objects.create(project=world.web, parent=top)
    )
    expected = [*["cycle"] * 3, "depth", "misfit", "tree", *["two tenants"] * 3]
    assert verify("--fix") == verify() == expected


def test_a_rules_scope_is_judged_by_its_outermost_scope_as_on_a_write(world):
    """A memo in no team is no tenant, but as a scope it is outermost, and so is outside Acme."""
    staff, memo = Group.objects.of(world.acme), Memo.objects.create(slug="alone")
    with refused("two tenants"):
        authz.grant(staff, "view", Memo, scope=memo)
    authz.grant(staff, "view", memo, scope=authz.ROOT)
    assert verify() == []
    unfiltered(RoleAccess).bulk_create(
        [RoleAccess(accessor=staff, action="view", target=Memo, scope=memo)]
    )
    assert verify() == ["two tenants"]


@pytest.mark.parametrize("way", ["accessor", "target", "role", None])
def test_an_orphan_stays_if_a_deny_passes_through_it(world, way):
    org, top = Org.objects.create(code="gone"), Group.objects.create(name="top")
    own, role = Group.objects.of(org), Role.objects.create(name="r", scope=org, actions=["view"])
    own.add_parent(top)
    own.add(world.bob)
    authz.grant(top, "view", Invoice, scope=world.acme)
    authz.deny(top, role, authz.EVERYTHING, scope=org)
    if way == "accessor":
        authz.deny(top, "view", world.web_bill)
    elif way == "target":
        authz.deny(world.ann, "view", top, scope=authz.ROOT)
    elif way == "role":
        authz.deny(world.ann, "view", world.web_bill)
        unfiltered(RoleAccess).filter(user=world.ann).update(action="", role=role)
    connection.cursor().execute("DELETE FROM zoo_org")
    assert verify("--fix").count("orphan") == 3
    assert verify().count("orphan") == bool(way)
    assert may(world.bob, "view", world.web_bill) == (way == "target")


@pytest.mark.parametrize("damage", ["model", "content type", "key", "group"])
def test_what_cannot_be_read_is_named_and_nothing_is_mended(world, damage):
    (rule,) = authz.deny(Group.objects.of(world.acme), "view", world.web_bill)
    authz.grant(world.ann, "view", world.app_bill, expires_at=timezone.now())
    renamed = ContentType.objects.create(app_label="billing", model="bill")
    columns = {
        "model": {"target_type": renamed},
        "content type": {"target_type_id": 99_999},
        "key": {"scope_id": "acme"},
        "group": {"group_id": 99_999},
    }
    with connection.constraint_checks_disabled(), transaction.atomic():
        unfiltered(RoleAccess).filter(pk=rule.pk).update(**columns[damage])
        before = stored_policy()
        assert verify("--fix") == ["unreadable"]
        with pytest.raises(CommandError, match=f"rule {rule.pk} names .*{damage}"):
            manage("verify")
        assert stored_policy() == before
        transaction.set_rollback(True)
    ContentType.objects.clear_cache()
