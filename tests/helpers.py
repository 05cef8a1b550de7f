"""What the tests of several features share."""

import io
import json
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta
from importlib.resources import files
from pathlib import Path

import pytest
from asgiref.sync import async_to_sync
from django.apps import apps
from django.contrib.auth import get_user_model
from django.core.management import CommandError, call_command
from django.db import connection
from django.db.models import QuerySet
from django.utils import timezone
from rest_framework.test import APIClient

from goiter_authz import authz
from goiter_authz.authz import PolicyError
from goiter_authz.operators import Fetcher, RoleRegistry


def may(user, action, obj):
    """Asks every way at once, so that each test of a meaning is also a test of agreement."""
    answers = {
        "can": authz.can(user, action, obj),
        "can_each": authz.can_each(user, action, [obj])[0],
        "explain": authz.explain(user, action, obj).allowed,
        "has_perm": user.has_perm(action, obj),
        "ahas_perm": async_to_sync(user.ahas_perm)(action, obj),
        "permitted": obj in list(authz.permitted(user, action, type(obj))),
    }
    if isinstance(user, get_user_model()):
        answers["who_can"] = user in list(authz.who_can(action, obj))
    assert len(set(answers.values())) == 1, answers
    return answers["can"]


CHECKOUT = Path(__file__).resolve().parent.parent


def outside_cases(name):
    path = CHECKOUT.parent / "shared" / "cases" / name
    if not path.exists():
        pytest.skip(f"The outside test data {name} is not beside this checkout.")
    return path


def only_on(*vendors):
    return pytest.mark.skipif(connection.vendor not in vendors, reason=f"about {vendors}")


def manage(*arguments):
    out = io.StringIO()
    try:
        call_command("authz", *map(str, arguments), stdout=out, stderr=io.StringIO())
    except CommandError as error:
        raise CommandError(f"{out.getvalue()}{error}") from None
    return out.getvalue()


def client_for(user):
    client = APIClient()
    client.force_authenticate(user)
    client.default_format = "json"
    return client


def use_urls(settings, patterns):
    settings.ROOT_URLCONF = type("Urls", (), {"urlpatterns": patterns})


def stored_policy():
    tables = apps.get_app_config("goiter_authz").get_models()
    return {each: list(each.objects.order_by("pk").values()) for each in tables}


@contextmanager
def refused(*words):
    before = stored_policy()
    with pytest.raises(PolicyError) as error:
        yield
    assert [word for word in words if word not in str(error.value)] == [], str(error.value)
    assert stored_policy() == before


def days_from_now(number):
    return timezone.now() + timedelta(days=number)


SIGNING_KEY, OTHER_SIGNING_KEY = "k" * 64, "o" * 64


ROLE_REGISTRY = RoleRegistry.load(CHECKOUT / "example_project" / "roles.yaml")


TOKEN_NAMES = {"issuer": "panel", "audience": "billing"}


def make_fetcher(**changes):
    return Fetcher(**{"key": SIGNING_KEY, "kid": "k1"} | TOKEN_NAMES | changes)


RULE_FILE_SCHEMA = json.loads(files("goiter_authz").joinpath("rules.schema.json").read_text())


@dataclass
class Escalate:
    level: int = 1


def is_authorized(user, action, *target):
    return authz.check(user).target(*target).action(action).is_authorized()


def host_rows():
    """Every row of the registered models' apps, many-to-many tables included."""
    labels = ("auth", "billing", "office", "roster", "sharing", "zoo")
    tables = [
        table
        for label in labels
        for table in apps.get_app_config(label).get_models(include_auto_created=True)
        if table._meta.model_name != "permission"
    ]
    return {table: list(QuerySet(table).order_by("pk").values()) for table in tables}


@contextmanager
def refused_for(user, *words, error=authz.AccessDenied):
    """The block acts as the user, must be refused with these words, and must change nothing."""
    before = host_rows(), stored_policy()
    with pytest.raises(error) as caught, authz.acting_as(user):
        yield
    assert [word for word in words if word not in str(caught.value)] == [], str(caught.value)
    assert (host_rows(), stored_policy()) == before
