"""System checks."""

import pytest
from django.core import checks

from example_project.billing.models import Invoice
from goiter_authz import authz
from tests.zoo.models import Badge, Doc, Tag

OURS, DJANGOS = "goiter_authz.backends.AuthzBackend", "django.contrib.auth.backends.ModelBackend"


def found():
    messages = checks.run_checks(tags=["goiter_authz"])
    assert all(message.hint for message in messages)
    return {m.id.removeprefix("goiter_authz."): f"{m.msg} {m.hint}" for m in messages}


def test_a_sound_project_passes():
    assert found() == {}


@pytest.mark.parametrize(("backends", "number"), [([DJANGOS], "E001"), ([DJANGOS, OURS], "E002")])
def test_the_backend_must_be_first(settings, backends, number):
    settings.AUTHENTICATION_BACKENDS = backends
    assert list(found()) == [number]


@pytest.mark.parametrize(
    ("arguments", "number", "words"),
    [
        ({"scope": "taem"}, "E003", "Did you mean 'team'?"),
        ({"scope": "title"}, "E003", "not a foreign key"),
        ({"scope": "author"}, "E003", "not registered"),
        ({"scope": authz.ViaGroup(Tag)}, "E003", "not registered"),
        ({"owner": "autor"}, "E004", "Did you mean 'author'?"),
        ({"owner": "team"}, "E004", "not at a user"),
    ],
)
def test_a_bad_path_is_named(registrations, arguments, number, words):
    del registrations[Doc]
    authz.register(Doc, **arguments)
    assert words in found()[number]


def test_an_unsupported_key_is_named(registrations):
    authz.register(Badge)
    assert "FloatField" in found()["E005"]


def test_a_bad_setting_is_named(settings):
    settings.GOITER_AUTHZ = {"OWNERSHIPS": False, "MODEL_PERMISSIONS": "False"}
    assert "Did you mean 'OWNERSHIP'?" in found()["E006"]
    assert "bool" in found()["E007"]


class InvoicesElsewhere:
    def db_for_write(self, model, **hints):
        return "other" if model is Invoice else None


def test_policy_and_host_share_a_database(settings):
    settings.DATABASE_ROUTERS = [InvoicesElsewhere()]
    assert "billing.Invoice" in found()["E008"]


def test_impersonation_needs_the_middleware(settings):
    settings.MIDDLEWARE = [path for path in settings.MIDDLEWARE if "AuthzMiddleware" not in path]
    assert "real account" in found()["W014"]
