"""Moving from the real django-guardian, and from Django's model permissions."""

import json

import pytest
from django.contrib.auth.models import Group as AuthGroup
from django.contrib.auth.models import Permission
from django.core.management import CommandError
from guardian.models import UserObjectPermission
from guardian.shortcuts import assign_perm

from example_project.billing.models import Invoice
from goiter_authz import authz
from goiter_authz._core import batches
from goiter_authz.models import RoleAccess
from goiter_authz.models._references import content_type_id
from tests.helpers import manage, may, stored_policy
from tests.zoo.models import Doc, Memo, Org, Page, Report, Tag, Team, TeamGroupGrant, TeamUserGrant


@pytest.fixture
def staff(world):
    world.bob.groups.add(group := AuthGroup.objects.create(name="staff"))
    return group


def test_generic_and_direct_rows_are_imported_once(world, staff, make_user, settings, monkeypatch):
    monkeypatch.setattr(batches, "BATCH_SIZE", 2)
    settings.ANONYMOUS_USER_NAME = "nobody"
    team, memo = (
        Team.objects.create(org=Org.objects.create(code="a")),
        Memo.objects.create(slug="m"),
    )
    granted = [
        ("view", world.ann, world.web_bill),
        ("view", world.ann, world.far_bill),
        ("view", world.ann, team),
    ]
    granted += [("change", staff, world.app_bill), ("delete", staff, team), ("view", staff, memo)]
    skipped = [
        ("view", world.ann, Tag.objects.create()),
        ("add", world.ann, world.web_bill),
        ("view", make_user("nobody"), world.web_bill),
    ]
    for word, holder, row in (
        *granted,
        *skipped,
        ("view", world.bob, gone := Invoice.objects.create(project=world.web)),
    ):
        assign_perm(f"{word}_{row._meta.model_name}", holder, row)
    gone.delete()
    assert (
        TeamUserGrant.objects.count(),
        TeamGroupGrant.objects.count(),
        UserObjectPermission.objects.count(),
    ) == (1, 1, 6)

    before = stored_policy()
    assert "Rules added: 6" in manage("import-guardian", "--dry-run")
    assert stored_policy() == before
    report = json.loads(manage("import-guardian", "--json"))
    assert [report[key] for key in ("read", "added", "same", "lost", "gained")] == [10, 6, 6, 0, 0]
    assert sorted(report["skipped"].values()) == [1] * 4
    assert all(
        may(world.bob if holder is staff else holder, word, row) for word, holder, row in granted
    )
    assert RoleAccess.objects.get(target_int=world.far_bill.pk).scope == world.globex
    assert "Rules added: 0" in manage("import-guardian")


def test_the_comparison_names_what_changes(world):
    assign_perm("view_invoice", world.ann, world.web_bill)
    Invoice.objects.filter(pk=world.app_bill.pk).update(created_by=world.bob)
    printed = manage("import-guardian", "--accept-gains")
    assert f"gained: bob billing.view_invoice on {world.app_bill.pk}" in printed
    authz.deny(world.ann, "view", world.web_bill)
    with pytest.raises(CommandError, match=r"lost: ann billing\.view_invoice"):
        manage("import-guardian", "--accept-gains")


def test_model_permissions_become_rules_at_root(world, staff):
    def named(*codenames):
        return Permission.objects.filter(codename__in=codenames)

    world.ann.user_permissions.set(named("view_invoice", "view_tag"))
    staff.permissions.set(named("add_invoice", "approve_doc"))
    assert "Same: 3. Lost: 0. Gained: 0" in manage("import-permissions")
    assert may(world.ann, "view", world.far_bill) and world.bob.has_perm("billing.add_invoice")
    assert not may(world.bob, "view", world.far_bill)
    assert "Rules added: 0" in manage("import-permissions")


def test_a_row_that_would_give_more_than_it_gave_is_skipped(world):
    doc = Doc.objects.create(pk=world.web_bill.pk)
    assign_perm(Permission.objects.get(codename="view_invoice"), world.ann, Doc.objects.all())
    assert "of another model than their object: 1" in manage("import-guardian")
    made_in_code = Permission.objects.create(
        codename="export", content_type_id=content_type_id(Invoice)
    )
    world.ann.user_permissions.set([Permission.objects.get(codename="delete_draft"), made_in_code])
    printed = manage("import-permissions")
    assert "zoo.delete_draft would give delete" in printed and "does not declare them: 1" in printed
    assert not (RoleAccess.objects.exists() or may(world.ann, "delete", doc))


def test_the_comparison_takes_in_a_parent_model_and_a_shared_codename(world):
    report = Report.objects.create()
    assign_perm("change_report", world.ann, report)
    assign_perm("can_publish", world.bob, Page.objects.create())
    printed = manage("import-guardian", "--accept-gains")
    assert f"gained: ann zoo.change_doc on {report.pk}" in printed
    assert f"gained: ann zoo.change_draft on {report.pk}" in printed
    assert "Same: 2. Lost: 0. Gained: 2." in printed
