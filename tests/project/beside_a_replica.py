"""Run by test_servers.py with two ports: reads go to a replica whose replay is then paused."""

import sys

import django
from django.conf import settings
from django.core.management import call_command
from django.db import connections

from example_project import settings as example


class Router:
    def db_for_read(self, model, **hints):
        return "replica"

    def db_for_write(self, model, **hints):
        return "default"

    def allow_relation(self, *objects, **hints):
        return True


def ask(alias, sql):
    with connections[alias].cursor() as cursor:
        cursor.execute(sql)
        return cursor.fetchone()[0]


def story():
    from django.contrib.auth.models import User

    from example_project.billing.models import Account, Invoice, Project
    from goiter_authz import authz
    from goiter_authz.models import Group, RoleAccess
    from tests.project.processes import wait_until

    ann, acme = User.objects.create(username="ann"), Account.objects.create(name="Acme")
    names = ("wide", "member", "shared", "kept", "grouped", "denied")
    bills = {
        name: Invoice.objects.create(project=Project.objects.create(account=acme), number=name)
        for name in names
    }
    staff, held = (Group.objects.create(name=name, scope=acme) for name in ("staff", "held"))
    staff.add(ann)
    held.add(bills["grouped"])
    authz.grant(ann, "view", Invoice, scope=bills["wide"].project)
    authz.grant(staff, "view", Invoice, scope=bills["member"].project)
    authz.grant(ann, "view", [bills["shared"], bills["kept"], bills["denied"], held])
    written = ask("default", "SELECT pg_current_wal_lsn()")
    wait_until(lambda: ask("replica", f"SELECT pg_last_wal_replay_lsn() >= '{written}'"))
    ask("replica", "SELECT pg_wal_replay_pause()")
    wait_until(lambda: ask("replica", "SELECT pg_get_wal_replay_pause_state()") == "paused")

    authz.revoke(ann, "view", [Invoice, bills["shared"]])
    staff.remove(ann)
    held.remove(bills["grouped"])
    authz.deny(ann, "view", bills["denied"])
    assert RoleAccess.objects.count() == 6  # the replica knows of none of it
    assert [each.number for each in Invoice.objects.all() if ann.has_perm("view", each)] == ["kept"]
    listed = Invoice.objects.for_user(ann).values_list("number", flat=True)
    assert set(listed.using("default")) == {"kept"}
    assert set(listed) == {"kept", "shared", "grouped", "denied"}
    for name in names:
        users = authz.who_can("view", bills[name])
        assert list(users.using("default")) == [ann] * (name == "kept")
        assert list(users) == [ann] * (name in ("kept", "member"))


if __name__ == "__main__":
    server = {"ENGINE": "django.db.backends.postgresql", "HOST": "127.0.0.1"}
    server |= {"NAME": "postgres", "USER": "postgres"}
    databases = {
        "default": server | {"PORT": sys.argv[1]},
        "replica": server | {"PORT": sys.argv[2]},
    }
    values = {name: value for name, value in vars(example).items() if name.isupper()}
    settings.configure(
        **values | {"DATABASES": databases, "DATABASE_ROUTERS": [Router()], "GOITER_AUTHZ": {}}
    )
    django.setup()
    call_command("migrate", verbosity=0)
    story()
    print("as documented")
