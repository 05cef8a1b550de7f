"""Stored rules beside RenameModel, in a project of its own."""

import os
import subprocess
import sys

import pytest
from django.db import connection

from tests.helpers import CHECKOUT
from tests.project.processes import database_url

SETTINGS = """
from example_project.settings import *
INSTALLED_APPS = ["django.contrib.auth", "django.contrib.contenttypes", "goiter_authz", "shop"]
GOITER_AUTHZ, ROOT_URLCONF = {}, None
"""
MODEL = """
from django.db.models import *
class {0}(Model):
    paid = BooleanField(null=True)
    class Meta:
        permissions = [("approve_{1}", "")]
"""
ACCESS = "from goiter_authz import authz\nfrom shop.models import {0}\nauthz.register({0})\n"
RULES = """
from goiter_authz import authz
from goiter_authz.models import Role
ann, bob = (User.objects.create(username=name) for name in "ab")
row = Invoice.objects.create()
authz.grant(ann, "view", row)
authz.grant(ann, Role.objects.create(name="r", actions=["shop.change_invoice"]), Invoice, scope=row)
authz.grant(bob, "*", Invoice, scope=authz.ROOT)
authz.deny(bob, ["delete_invoice", "shop.approve_invoice"], authz.EVERYTHING, scope=authz.ROOT)
authz.deny(ann, "approve", row)
"""
ANSWERS = """
from django.apps import apps
(model,) = apps.get_app_config("shop").get_models()
for user in User.objects.order_by("pk"):
    words, name = ("view", "change", "delete", "approve"), model._meta.model_name
    print([word for word in words if user.has_perm(f"shop.{word}_{name}", model.objects.get())])
"""
FAILING = """
from django.db import migrations
class Migration(migrations.Migration):
    dependencies = [("shop", "0003_receipt")]
    operations = [migrations.RunSQL("this is no SQL")]
"""


class Shop:
    def __init__(self, folder, url):
        self.folder, self.app = folder, folder / "shop"
        self.env = {
            "DATABASE_URL": url,
            "DJANGO_SETTINGS_MODULE": "own",
            "PYTHONPATH": str(CHECKOUT),
        }
        self.app.mkdir()
        (self.app / "__init__.py").touch()
        (folder / "own.py").write_text(SETTINGS)

    def django(self, *arguments, fails=False):
        command = [sys.executable, "-B", "-m", "django", *arguments]
        options = {"env": os.environ | self.env, "cwd": self.folder, "input": "y\n"}
        run = subprocess.run(command, capture_output=True, text=True, **options)
        assert bool(run.returncode) == fails, run.stderr
        return run.stdout + run.stderr

    def write(self, name, permission=None, more=""):
        (self.app / "models.py").write_text(MODEL.format(name, permission or name.lower()) + more)
        (self.app / "access.py").write_text(ACCESS.format(name))

    def rename(self, name):
        self.write(name)
        assert "Rename model" in self.django("makemigrations", "shop", "-n", name.lower())

    def answers(self):
        return self.django("shell", "-v0", "-c", ANSWERS).splitlines()


@pytest.fixture
def spare_database(transactional_db, tmp_path):
    if connection.vendor == "sqlite":
        yield f"sqlite:///{tmp_path}/db"
        return
    name = f"{connection.settings_dict['NAME']}_spare"
    connection.cursor().execute(f"CREATE DATABASE {name}")
    yield database_url(name)
    connection.cursor().execute(f"DROP DATABASE {name}")


@pytest.fixture
def shop(tmp_path, spare_database):
    shop = Shop(tmp_path, spare_database)
    shop.write("Invoice")
    shop.django("makemigrations", "shop")
    shop.django("migrate")
    shop.django("shell", "-c", RULES)
    return shop


def test_rules_survive_two_renames_a_failed_run_and_the_way_back(shop):
    expected = ["['view', 'change']"] * 2
    shop.rename("Bill")
    shop.rename("Receipt")
    assert "Run 'migrate' first" in shop.django("authz", "verify", "--fix", fails=True)
    (failing := shop.app / "migrations" / "0004_failing.py").write_text(FAILING)
    shop.django("migrate", fails=True)
    failing.unlink()
    assert "No migrations to apply" in shop.django("migrate")
    assert shop.answers() == expected
    # Django 6.1 will not go back beside the permissions that the failed run left.
    shop.django("shell", "-c", "Permission.objects.filter(codename__endswith='invoice').delete()")
    shop.django("migrate", "shop", "0001")
    shop.write("Invoice")
    assert shop.answers() == expected


def test_a_rename_that_would_change_what_an_action_means_is_not_begun(shop):
    shop.rename("Bill")
    shop.write("Bill", permission="invoice")
    assert "no longer cover 'shop.approve_invoice'" in shop.django("migrate", fails=True)
    shop.write("Bill", more="class Invoice(Model): pass")
    assert "'delete_invoice' could now mean another model" in shop.django("migrate", fails=True)
    assert "[ ] 0002_bill" in shop.django("showmigrations", "shop")
