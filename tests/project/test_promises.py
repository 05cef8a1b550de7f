"""What a release promises: its public names keep working, and what it stored keeps opening.

The files in released/ only ever grow. Add to them; never change or remove a line.
"""

import importlib
import inspect
import json
from pathlib import Path

from django.contrib.auth.models import User
from django.core.management import call_command
from django.db.migrations.loader import MigrationLoader

from example_project.billing.models import Account, Folder, Invoice, Note, Project
from goiter_authz import authz
from goiter_authz._core import settings as conf
from goiter_authz.management.commands.authz import Command
from goiter_authz.models import AuditEntry, Group, Role, RoleAccess
from goiter_authz.operators import RoleRegistry
from goiter_authz.rest_framework import urls
from goiter_authz.templatetags.authz import register
from tests.helpers import manage

RELEASED = Path(__file__).with_name("released")
MODULES = (
    "admin authz backends hijack managers middleware models operators resolvers rest_framework"
)
MODULES += " signals stores testing views"


def signature(function):
    found = inspect.signature(getattr(function, "func", function))
    bare = [each.replace(annotation=each.empty) for each in found.parameters.values()]
    return str(found.replace(parameters=bare, return_annotation=found.empty))


def members(name, cls):
    for base in (each for each in cls.__mro__ if each.__module__.startswith("goiter_authz.")):
        for key, value in vars(base).items():
            value = getattr(value, "__func__", value)
            is_public = not key.startswith("_") or key == "__init__"
            if (
                is_public
                and inspect.isfunction(value)
                and value.__module__.startswith("goiter_authz.")
            ):
                yield f"{name}.{key}{signature(value)}"
            elif is_public and isinstance(value, property):
                yield f"{name}.{key}"


def public_names():
    for label in MODULES.split():
        module = importlib.import_module(f"goiter_authz.{label}")
        for key in module.__all__:
            name, value = f"{label}.{key}", getattr(module, key)
            is_function = inspect.isfunction(getattr(value, "func", value))
            yield name + (signature(value) if is_function else "")
            yield from members(name, value) if inspect.isclass(value) else ()
    yield from members("authz.check()", type(authz.check(None)))
    yield from members("models.Group.objects", type(Group.objects))
    yield from (f"setting {name}" for name in conf.DEFAULTS)
    yield from (f"tag {name}" for name in register.tags)
    yield from (f"route {each.name} {each.pattern}" for each in urls.urlpatterns)
    (tasks,) = Command().create_parser("", "authz")._subparsers._group_actions
    for name, parser in tasks.choices.items():
        yield from (f"command {name} {a.option_strings or a.dest}" for a in parser._actions[1:])


def test_the_public_names_are_the_released_ones():
    assert sorted(set(public_names())) == (RELEASED / "names.txt").read_text().splitlines()


def first_columns():
    state = MigrationLoader(None).project_state(("goiter_authz", "0001_initial"))
    tables = state.apps.get_app_config("goiter_authz").get_models()
    return {
        m._meta.db_table: sorted(
            f"{f.column} {f.get_internal_type()}" for f in m._meta.fields if not f.is_relation
        )
        + sorted(f.column for f in m._meta.fields if f.is_relation)
        for m in tables
    }


def test_the_first_migration_is_as_it_was_released():
    assert first_columns() == json.loads((RELEASED / "columns.json").read_text())


def decisions():
    return {
        f"{user.username} {action}": sorted(
            f"{row._meta.model_name} {row}"
            for model in (Account, Project, Folder, Invoice, Note)
            for row in authz.permitted(user, action, model, fields=fields)
        )
        for user in User.objects.all()
        for action, fields in (("view", ()), ("read", ["id"]), ("change", ()))
    }


def test_the_first_formats_still_open(db):
    expected = json.loads((RELEASED / "decisions.json").read_text())
    call_command("loaddata", RELEASED / "tables.json", verbosity=0)
    assert decisions() == expected
    assert AuditEntry.objects.filter(summary__contains="finance_execs").exists()
    for model in (RoleAccess, Group, Role):
        model.objects.all().delete()
    assert decisions() != expected
    manage("load", RELEASED / "rules.yaml")
    assert decisions() == expected
    assert "contracts.cancel" in RoleRegistry.load(RELEASED / "roles.yaml").permissions(
        ["support_lead"]
    )
