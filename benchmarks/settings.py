"""Two databases, one with a tenth of the other's tenants, so that both are timed side by side."""

import os
import tempfile
from pathlib import Path

import dj_database_url

TENANTS = int(os.environ.get("TENANTS", "100"))
SIZES = {"default": TENANTS, "small": TENANTS // 10}


def _database(tenants: int) -> dict:
    found = dj_database_url.config(default="sqlite://:memory:")
    name = f"goiter_bench_{tenants}"
    if "sqlite" in found["ENGINE"]:
        name = str(Path(tempfile.gettempdir(), f"{name}.sqlite3"))
    return {**found, "TEST": {"NAME": name}}


class Switch:
    alias = "default"

    def db_for_read(self, model: type, **hints: object) -> str:
        return Switch.alias

    db_for_write = db_for_read


DATABASES = {alias: _database(tenants) for alias, tenants in SIZES.items()}
DATABASE_ROUTERS = [Switch()]
SECRET_KEY = "a benchmark, and no secret"
USE_TZ = True
DEFAULT_AUTO_FIELD = "django.db.models.BigAutoField"
INSTALLED_APPS = [
    *(f"django.contrib.{name}" for name in ("admin", "auth", "contenttypes")),
    *("goiter_authz", "guardian", "benchmarks.shop"),
]
AUTHENTICATION_BACKENDS = ["goiter_authz.backends.AuthzBackend"]
ANONYMOUS_USER_NAME = None
ROOT_URLCONF = "benchmarks.shop.urls"
STATIC_URL = "static/"
TEMPLATES = [{"BACKEND": "django.template.backends.django.DjangoTemplates", "APP_DIRS": True}]


class _NoMigrations(dict):
    def __contains__(self, app: object) -> bool:
        return True

    def __missing__(self, app: str) -> None:
        return None


MIGRATION_MODULES = _NoMigrations()
