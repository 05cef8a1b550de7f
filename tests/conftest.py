import json
import os
from types import SimpleNamespace

import pytest
from django.contrib.auth import get_user_model
from hypothesis import HealthCheck, Phase, settings

from example_project import settings as example
from example_project.billing.models import Account, Invoice, Project
from goiter_authz import authz
from goiter_authz._core import registry
from goiter_authz._core.membership_tables import membership_registrations
from goiter_authz._engine.rules import condition_evaluation
from goiter_authz._engine.rules import rule_stores as sources
from goiter_authz._languages.code.declarations import declared_code_rules
from goiter_authz._languages.conditions.context_names import context_names as declared_context
from goiter_authz.models import Group
from tests.helpers import manage
from tests.roster.access import EXAMPLE_MEMBERSHIPS
from tests.roster.tables import restoring_memberships

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=int(os.environ.get("WORLDS", "12")),
    phases=[Phase.explicit, Phase.generate],
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture
def caplog(caplog):
    """Some warnings are logged once in a process, which must not depend on the tests before."""
    condition_evaluation.log_misfit_once.cache_clear()
    sources._log_once.cache_clear()
    registry.notify_registry_changed()
    return caplog


@pytest.fixture
def make_user(db):
    """Makes users."""
    return lambda name, **values: get_user_model().objects.create(username=name, **values)


@pytest.fixture
def world(make_user):
    """Two tenants with no rule: Acme has two projects, Globex one, and each has an invoice."""
    world = SimpleNamespace(ann=make_user("ann"), bob=make_user("bob"))
    world.acme, world.globex = (Account.objects.create(name=name) for name in ("Acme", "Globex"))
    for name, account in ("web", world.acme), ("app", world.acme), ("far", world.globex):
        project = Project.objects.create(account=account, name=name)
        setattr(world, name, project)
        setattr(world, f"{name}_bill", Invoice.objects.create(project=project, number=f"{name}-1"))
    return world


@pytest.fixture
def registrations():
    """Lets a test change what is registered."""
    before = dict(registry.registrations)
    with restoring_memberships():
        yield registry.registrations
    registry.registrations.clear()
    registry.registrations.update(before)
    registry.notify_registry_changed()


@pytest.fixture
def context_names():
    """Lets a test declare context names, which go when it ends."""
    before = dict(declared_context)
    yield declared_context
    declared_context.clear()
    declared_context.update(before)
    registry.notify_registry_changed()


@pytest.fixture
def code_rules():
    """Lets a test declare rules, which go when it ends."""
    before = list(declared_code_rules)
    declared_code_rules.clear()
    registry.notify_registry_changed()
    yield
    declared_code_rules[:] = before
    registry.notify_registry_changed()


@pytest.fixture
def example_settings(settings, registrations):
    membership_registrations.extend(EXAMPLE_MEMBERSHIPS)
    registry.register(get_user_model())
    settings.GOITER_AUTHZ = example.GOITER_AUTHZ


@pytest.fixture
def write_file(tmp_path):
    """Writes a file: text and bytes as they are, anything else as JSON."""

    def write(content, name="rules.json"):
        text = content if isinstance(content, str | bytes) else json.dumps(content)
        (tmp_path / name).write_bytes(text.encode() if isinstance(text, str) else text)
        return str(tmp_path / name)

    return write


@pytest.fixture
def file_store(settings):
    def use(*paths, tables=False, **others):
        stores = [{"BACKEND": "goiter_authz.stores.FileStore", "OPTIONS": {"paths": paths}}]
        stores += [{"BACKEND": "goiter_authz.stores.DatabaseStore"}] * tables
        settings.GOITER_AUTHZ = {"RULE_STORES": stores, **others}

    return use


@pytest.fixture(params=["database", "file"])
def use_policy(request, db, settings, write_file, file_store):
    """Makes some rules the policy, through either store."""

    def use(content, name="rules.json", **others):
        if request.param == "file":
            file_store(write_file(content, name), **others)
        else:
            settings.GOITER_AUTHZ = others
            manage("load", "--prune", write_file(content, name))

    return use


@pytest.fixture
def acme_manager(world, make_user):
    """Manages Acme, and holds view and change there. Globex has a group and a user of its own."""
    world.boss = make_user("boss", is_staff=True)
    world.staff, world.rivals = (
        Group.objects.create(name=name, scope=scope)
        for name, scope in (("staff", world.acme), ("rivals", world.globex))
    )
    world.rivals.add(make_user("rita", email="rita@example.com"))
    authz.grant(world.rivals, "view", world.far_bill)
    authz.grant(world.boss, ["manage_access", "view", "change"], authz.EVERYTHING, scope=world.acme)
    return world.boss
