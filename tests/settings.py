"""The example project, with models of every awkward kind beside it."""

import os

import dj_database_url

from example_project.settings import *  # noqa: F403
from example_project.settings import INSTALLED_APPS

DATABASES = {"default": dj_database_url.config(default="sqlite://:memory:")}
INSTALLED_APPS = [
    *INSTALLED_APPS,
    "guardian",
    "import_export",
    "organizations",
    "polymorphic",
    "simple_history",
    "tests.people",
    "tests.zoo",
    "tests.plans",
    "tests.sharing",
    "tests.roster",
    "tests.catalog",
    "tests.office",
    "tests.archive",
]
PASSWORD_HASHERS = ["django.contrib.auth.hashers.MD5PasswordHasher"]
GOITER_AUTHZ = {}
ANONYMOUS_USER_NAME = None
SILENCED_SYSTEM_CHECKS = ["guardian.W001"]

# test_user_models.py runs part of the suite again under each of the other user models.
AUTH_USER_MODEL = os.environ.get("TEST_USER_MODEL", "auth.User")
if "sqlite" not in DATABASES["default"]["ENGINE"]:
    DATABASES["default"]["TEST"] = {"NAME": f"test_goiter_{os.getpid()}"}
