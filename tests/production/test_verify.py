"""manage.py authz verify, and renamed models."""

import json
import os
import subprocess
import sys
from datetime import timedelta
from itertools import pairwise

import pytest
from django.core.management import CommandError
from django.db import connection
from django.utils import timezone

from example_project.billing.models import Folder, Invoice, Project
from example_project.billing.seed import seed
from goiter_authz import authz
from goiter_authz.models import Group, GroupMember, RoleAccess
from tests.conftest import ROOT, manage
from tests.production.processes import database_url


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


def test_what_is_safe_to_mend_is_mended(w):
    past = timezone.now() - timedelta(days=1)
    authz.grant(w.ann, "view", [w.web_bill, w.app_bill])
    authz.grant(w.bob, "view", w.app_bill, expires_at=past)
    Group.objects.of(w.acme).add(w.bob, expires_at=past)
    connection.cursor().execute("DELETE FROM billing_invoice WHERE id = %s", [w.web_bill.pk])
    Folder.objects.create(project=w.web, parent=Folder.objects.create(project=w.web))
    for damage in ({"lft": 7}, {"rght": 9}, {"level": 3}, {"tree_id": 9}, {"parent": None}):
        Folder.objects.exclude(parent=None).update(**damage)
        assert "tree" in verify("--fix")
        assert verify() == []
    assert (RoleAccess.objects.get().user, GroupMember.objects.count()) == (w.ann, 0)


def test_what_would_change_a_decision_is_left_to_a_person(w, settings):
    settings.GOITER_AUTHZ = {"MAX_DEPTH": 2}
    link, (a, b, *chain) = Group.parents.through, (Group.objects.create(name=n) for n in "abcdef")
    ours, theirs = Group.objects.of(w.acme), Group.objects.of(w.globex)
    pairs = [(a, b), (b, a), (ours, theirs), *pairwise(chain)]
    link.objects.bulk_create(link(from_group=x, to_group=y) for x, y in pairs)
    ours.add(w.app_bill)
    authz.deny(w.ann, "view", w.app_bill)
    Project.objects.filter(pk=w.app.pk).update(account=w.globex)
    authz.deny(w.ann, "view", Invoice, scope=w.acme, fields=["margin"])
    RoleAccess.objects.filter(target_kind="model").update(fields=["gone"])
    top = Folder.objects.create(project=w.web)
    Folder.objects.filter(pk=top.pk).update(parent=Folder.objects.create(project=w.web, parent=top))
    expected = ["cycle", "cycle", "depth", "misfit", "tree", *["two tenants"] * 3]
    assert verify("--fix") == verify() == expected


SETTINGS = """
from example_project.settings import *
INSTALLED_APPS = ["django.contrib.auth", "django.contrib.contenttypes", "goiter_authz", "shop"]
GOITER_AUTHZ, ROOT_URLCONF = {}, None
"""
MODEL = "from django.db.models import *\nclass {0}(Model):\n    paid = BooleanField(null=True)\n"
ACCESS = "from goiter_authz import authz\nfrom shop.models import {0}\nauthz.register({0})\n"
BEFORE = """
from goiter_authz import authz
from goiter_authz.models import Role
ann, bob = (User.objects.create(username=name) for name in "ab")
row = Invoice.objects.create()
authz.grant(ann, "view", row)
authz.grant(ann, Role.objects.create(name="r", actions=["shop.change_invoice"]), Invoice, scope=row)
authz.grant(bob, "*", Invoice, scope=authz.ROOT)
authz.deny(bob, "shop.delete_invoice", authz.EVERYTHING, scope=authz.ROOT)
"""
AFTER = """
for user in User.objects.order_by("pk"):
    words = ("view", "change", "delete")
    print([word for word in words if user.has_perm(f"shop.{word}_bill", Bill.objects.get())])
"""


@pytest.fixture
def spare_database(transactional_db, tmp_path):
    if connection.vendor == "sqlite":
        yield f"sqlite:///{tmp_path}/db"
        return
    name = f"{connection.settings_dict['NAME']}_spare"
    connection.cursor().execute(f"CREATE DATABASE {name}")
    yield database_url(name)
    connection.cursor().execute(f"DROP DATABASE {name}")


def test_rules_survive_a_renamed_model(tmp_path, spare_database):
    (tmp_path / "shop").mkdir()
    (tmp_path / "shop" / "__init__.py").touch()
    (tmp_path / "own.py").write_text(SETTINGS)
    env = os.environ | {
        "DATABASE_URL": spare_database,
        "DJANGO_SETTINGS_MODULE": "own",
        "PYTHONPATH": str(ROOT),
    }

    def django(*arguments):
        command = [sys.executable, "-B", "-m", "django", *arguments]
        run = subprocess.run(
            command, env=env, cwd=tmp_path, input="y\n", capture_output=True, text=True
        )
        assert run.returncode == 0, run.stderr
        return run.stdout

    for name, script in ("Invoice", BEFORE), ("Bill", AFTER):
        (tmp_path / "shop" / "models.py").write_text(MODEL.format(name))
        (tmp_path / "shop" / "access.py").write_text(ACCESS.format(name))
        made = django("makemigrations", "shop")
        django("migrate")
        printed = django("shell", "-v0", "-c", script)
    assert "Rename model Invoice to Bill" in made
    assert printed.splitlines() == ["['view', 'change']"] * 2
