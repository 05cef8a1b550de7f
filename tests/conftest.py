import os
from pathlib import Path
from types import SimpleNamespace

import pytest
from django.contrib.auth import get_user_model
from django.db import connection
from hypothesis import HealthCheck, Phase, settings

from example_project.billing.models import Account, Invoice, Project
from goiter_authz._policy import registry

ROOT = Path(__file__).resolve().parent.parent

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


def outside_cases(name):
    path = ROOT.parent / "shared" / "cases" / name
    if not path.exists():
        pytest.skip(f"The outside test data {name} is not beside this checkout.")
    return path


def only_on(*vendors):
    return pytest.mark.skipif(connection.vendor not in vendors, reason=f"about {vendors}")


@pytest.fixture
def user(db):
    """Makes users."""
    return lambda name, **values: get_user_model().objects.create(username=name, **values)


@pytest.fixture
def w(user):
    """Two tenants with no rule: Acme has two projects, Globex one, and each has an invoice."""
    w = SimpleNamespace(ann=user("ann"), bob=user("bob"))
    w.acme, w.globex = (Account.objects.create(name=name) for name in ("Acme", "Globex"))
    for name, account in ("web", w.acme), ("app", w.acme), ("far", w.globex):
        project = Project.objects.create(account=account, name=name)
        setattr(w, name, project)
        setattr(w, f"{name}_bill", Invoice.objects.create(project=project, number=f"{name}-1"))
    return w


@pytest.fixture
def registrations():
    """Lets a test change what is registered."""
    before = dict(registry.registrations)
    yield registry.registrations
    registry.registrations.clear()
    registry.registrations.update(before)
    registry.changed()
