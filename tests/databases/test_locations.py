"""Nothing that was read in one database or schema answers for another."""

import os
import subprocess
import sys

import pytest
from django.core import checks
from django.db import connection

from example_project.billing.models import Invoice
from goiter_authz import authz
from goiter_authz.models import RoleAccess
from tests.helpers import CHECKOUT, only_on
from tests.project.processes import database_url


def run(module, argument):
    command = [sys.executable, "-m", f"tests.databases.{module}", str(argument)]
    result = subprocess.run(command, cwd=CHECKOUT, capture_output=True, text=True)
    assert (result.returncode, result.stdout) == (0, "kept apart\n"), result.stderr


@only_on("sqlite")
def test_routers(tmp_path):
    run("with_routers", tmp_path)


@only_on("postgresql")
@pytest.mark.django_db(transaction=True)
def test_django_tenants():
    name = f"test_goiter_schemas_{os.getpid()}"
    with connection.cursor() as cursor:
        cursor.execute(f"CREATE DATABASE {name}")
        try:
            run("with_schemas", database_url(name))
        finally:
            cursor.execute(f"DROP DATABASE {name} WITH (FORCE)")


@only_on("postgresql")
@pytest.mark.parametrize(
    "switch",
    [
        "SET search_path = no_rules, public",
        "set local search_path to no_rules, public",
        "SELECT set_config('search_path', 'no_rules, public', true)",
    ],
)
def test_a_search_path_that_is_set_by_hand_empties_the_cache(world, switch):
    authz.grant(world.ann, "view", Invoice, scope=world.acme)
    table = RoleAccess._meta.db_table
    with connection.cursor() as cursor, authz.cached():
        cursor.execute(f"CREATE SCHEMA no_rules CREATE TABLE {table} (LIKE public.{table})")
        assert authz.can(world.ann, "view", world.web_bill)
        cursor.execute(switch)
        assert not authz.can(world.ann, "view", world.web_bill)


def models_named_by(check_id):
    messages = checks.run_checks(tags=["goiter_authz"])
    return {message.obj._meta.label for message in messages if message.id.endswith(check_id)}


@pytest.mark.parametrize(
    ("entry", "label"),
    [
        ("example_project.billing", "billing.Invoice"),
        ("django.contrib.auth.apps.AuthConfig", "auth.Group"),
        ("django.contrib.contenttypes", "contenttypes.ContentType"),
    ],
)
def test_a_shared_policy_cannot_name_the_rows_of_tenants(settings, entry, label):
    settings.TENANT_APPS = [entry]
    assert label in models_named_by("E020")
    settings.TENANT_APPS = [entry, "goiter_authz"]
    assert not models_named_by("E020")

    settings.HAS_MULTI_TYPE_TENANTS = True
    types = {"public": {"APPS": [entry]}, "large": {"APPS": [entry, "goiter_authz"]}}
    settings.TENANT_TYPES = types
    assert not models_named_by("E020")
    settings.TENANT_TYPES = types | {"small": {"APPS": [entry]}}
    assert label in models_named_by("E020")


def test_a_shared_model_under_the_policies_of_tenants_gets_a_warning(settings):
    settings.TENANT_APPS = ["goiter_authz", "example_project.billing"]
    named = models_named_by("W012")
    assert "zoo.Doc" in named and "billing.Invoice" not in named
