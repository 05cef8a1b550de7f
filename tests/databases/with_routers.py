"""Run by test_locations.py with a folder: SQLite databases, behind several kinds of router."""

import shutil
import sys
from contextlib import contextmanager
from itertools import cycle
from pathlib import Path

import django
import pytest
from django.conf import settings
from django.core.management import call_command
from django.db import connections
from django.test import override_settings
from django.test.utils import CaptureQueriesContext

from example_project import settings as example


class SwitchingRouter:
    """One database for each tenant. Like many of its kind, it allows every relation."""

    alias = "default"

    def db_for_read(self, model, **hints):
        return self.alias

    db_for_write = db_for_read

    def allow_relation(self, *rows, **hints):
        return True


class ReplicaRouter(SwitchingRouter):
    def __init__(self, *aliases):
        self.aliases = cycle(aliases)

    def db_for_read(self, model, **hints):
        return next(self.aliases)


class InvoicesElsewhere:
    def db_for_read(self, model, **hints):
        return "right" if model.__name__ == "Invoice" else None

    db_for_write = db_for_read


@contextmanager
def at(name):
    before = SwitchingRouter.alias
    SwitchingRouter.alias = {"left": "default", "right": "right"}[name]
    try:
        yield
    finally:
        SwitchingRouter.alias = before


def main():
    from django.contrib.auth.models import User

    from example_project.billing.models import Invoice
    from goiter_authz import authz
    from tests.databases import stories
    from tests.helpers import may

    stories.populate(at)
    for story in [*stories.FOR_EVERY_PROJECT, stories.a_user_is_not_judged_as_their_namesake]:
        story(at)

    # A switch and back does not undo a prefetch.
    ann, bill = User.objects.get(), Invoice.objects.get()
    with authz.cached():
        authz.prefetch(ann, [bill])
        with at("right"):
            assert not authz.can(User.objects.get(), "view", Invoice.objects.get())
        with CaptureQueriesContext(connections["default"]) as queries:
            assert authz.can(ann, "view", bill)
        assert len(queries) == 0

    # With any router or none, another database's row is refused and a declared mirror's is not.
    for routers in [], [SwitchingRouter()], [InvoicesElsewhere()]:
        with override_settings(DATABASE_ROUTERS=routers):
            assert not authz.can(ann, "view", Invoice.objects.using("right").get())
            assert authz.can(ann, "view", Invoice.objects.using("mirror").get())
            assert authz.permitted(ann, "view", Invoice).using("mirror").exists()
            with pytest.raises(authz.NotListable):
                authz.permitted(ann, "publish", Invoice).using("right").exists()

    assert authz.can(ann, "publish", Invoice(project_id=1))
    with override_settings(DATABASE_ROUTERS=[InvoicesElsewhere()]):
        assert not authz.can(ann, "publish", Invoice(project_id=1))

    # The last router reads from the primary, as some do for a while after a write.
    for replica, aliases in ("one", ["one"]), ("one", ["two", "one"]), ("twin", ["default"]):
        with override_settings(DATABASE_ROUTERS=[ReplicaRouter(*aliases)]):
            copy = Invoice.objects.using(replica).get()
            assert may(User.objects.using(replica).get(), "view", copy)
            authz.grant(ann, "delete", copy)
            assert authz.revoke(ann, "delete", bill) == 1


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    names = {"mirror": "one", "twin": "default"}
    databases = {
        alias: {"ENGINE": "django.db.backends.sqlite3", "NAME": folder / names.get(alias, alias)}
        for alias in ("default", "right", "one", "two", "mirror", "twin")
    }
    databases["mirror"]["TEST"] = {"MIRROR": "default"}
    values = {name: value for name, value in vars(example).items() if name.isupper()}
    values |= {"DATABASES": databases, "DATABASE_ROUTERS": [SwitchingRouter()], "GOITER_AUTHZ": {}}
    settings.configure(**values)
    django.setup()
    call_command("migrate", verbosity=0)
    shutil.copy(folder / "default", folder / "right")
    for replica in ("one", "two"):
        (folder / replica).symlink_to(folder / "default")
    main()
    print("kept apart")
