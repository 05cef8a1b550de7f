"""The warning about Django permissions that do not count on a registered model."""

import pytest
from django.contrib.auth.models import Group as AuthGroup
from django.contrib.auth.models import Permission, User
from django.core import checks
from django.db import connection, connections
from django.db.backends.sqlite3.base import DatabaseWrapper

from example_project.billing.models import Invoice
from goiter_authz import authz
from goiter_authz._checks.model_permissions import check_model_permissions
from goiter_authz.models import RoleAccess
from tests.helpers import manage


def warnings():
    messages = checks.run_checks(tags=[checks.Tags.database], databases=["default"])
    return [message for message in messages if message.id == "goiter_authz.W010"]


def named(*codenames):
    return Permission.objects.filter(codename__in=codenames)


def test_it_warns_until_the_permissions_are_imported(world, settings):
    world.ann.user_permissions.set(named("view_tag"))
    staff = AuthGroup.objects.create(name="staff")
    staff.permissions.set(named("change_invoice"))
    assert warnings() == []  # tags are not registered, and the group has no members

    world.bob.groups.add(staff)
    world.ann.user_permissions.add(*named("view_invoice"))
    (warning,) = warnings()
    assert warning.obj is Invoice
    assert "billing.change_invoice, billing.view_invoice" in warning.msg
    assert "manage.py authz import-permissions" in warning.hint

    settings.GOITER_AUTHZ = {"MODEL_PERMISSIONS": True}
    assert warnings() == []
    settings.GOITER_AUTHZ = {}
    manage("import-permissions")
    assert warnings() == []


def test_a_narrower_rule_for_the_holder_replaces_the_permission(world):
    world.ann.user_permissions.set(named("view_invoice"))
    authz.grant(world.bob, "view", Invoice, scope=world.acme)
    assert len(warnings()) == 1
    authz.grant(world.ann, "view", Invoice, scope=world.acme)
    assert warnings() == []


@pytest.mark.parametrize("databases", [None, [], ["other"]])
def test_it_makes_no_query_unless_it_is_given_the_database(databases):
    assert check_model_permissions(databases=databases) == []


def test_it_warns_in_the_migrate_that_installs_the_package(world, monkeypatch):
    world.ann.user_permissions.set(named("view_invoice"))
    monkeypatch.setattr(RoleAccess._meta, "db_table", "not_made_yet")
    assert len(warnings()) == 1


def test_a_partly_migrated_database_is_left_usable(world, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(User.groups.through._meta, "db_table", "not_made_yet")
        assert warnings() == []
    assert User.objects.count() == 2


@pytest.mark.parametrize("name", ["empty.sqlite3", "no/such/folder.sqlite3"])
def test_it_is_silent_before_migrate_and_with_no_database(db, tmp_path, name):
    real = connections["default"]
    options = connection.settings_dict | {"NAME": str(tmp_path / name), "OPTIONS": {}}
    connections["default"] = other = DatabaseWrapper(options)
    try:
        assert check_model_permissions(databases=["default"]) == []
    finally:
        connections["default"] = real
        other.close()


def test_a_bad_setting_is_left_to_its_own_check(db, settings):
    settings.GOITER_AUTHZ = {"MODEL_PERMISSIONS": "False"}
    assert warnings() == []
