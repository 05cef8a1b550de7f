"""A small billing product. For a local demonstration only: its secrets are public."""

from pathlib import Path

import dj_database_url

BASE_DIR = Path(__file__).resolve().parent

SECRET_KEY = "an example, and no secret"
DEBUG = True
ALLOWED_HOSTS = ["localhost", "127.0.0.1", "testserver"]
ROOT_URLCONF = "example_project.urls"
STATIC_URL = "static/"
USE_TZ = True
TIME_ZONE = "UTC"
DEFAULT_AUTO_FIELD = "django.db.models.BigAutoField"
DATABASES = {"default": dj_database_url.config(default=f"sqlite:///{BASE_DIR / 'db.sqlite3'}")}

INSTALLED_APPS = [
    "django.contrib.admin",
    "django.contrib.auth",
    "django.contrib.contenttypes",
    "django.contrib.messages",
    "django.contrib.sessions",
    "django.contrib.staticfiles",
    "django_filters",
    "drf_spectacular",
    "hijack",
    "mptt",
    "rest_framework",
    "goiter_authz",
    "example_project.billing",
]

AUTHENTICATION_BACKENDS = ["goiter_authz.backends.AuthzModelBackend"]

MIDDLEWARE = [
    "django.contrib.sessions.middleware.SessionMiddleware",
    "django.middleware.common.CommonMiddleware",
    "django.middleware.csrf.CsrfViewMiddleware",
    "django.contrib.auth.middleware.AuthenticationMiddleware",
    "django.contrib.messages.middleware.MessageMiddleware",
    "hijack.middleware.HijackUserMiddleware",
    "goiter_authz.middleware.AuthzMiddleware",
]

TEMPLATES = [
    {
        "BACKEND": "django.template.backends.django.DjangoTemplates",
        "APP_DIRS": True,
        "OPTIONS": {
            "context_processors": [
                "django.template.context_processors.request",
                "django.contrib.auth.context_processors.auth",
                "django.contrib.messages.context_processors.messages",
            ]
        },
    }
]

LOGIN_URL = "rest_framework:login"
LOGIN_REDIRECT_URL = "/"
HIJACK_PERMISSION_CHECK = "goiter_authz.hijack.check"

REST_FRAMEWORK = {
    "DEFAULT_AUTHENTICATION_CLASSES": [
        "goiter_authz.rest_framework.OperatorAuthentication",
        "rest_framework.authentication.BasicAuthentication",
        "rest_framework.authentication.SessionAuthentication",
    ],
    "DEFAULT_FILTER_BACKENDS": [
        "django_filters.rest_framework.DjangoFilterBackend",
        "rest_framework.filters.OrderingFilter",
        "rest_framework.filters.SearchFilter",
    ],
    "DEFAULT_SCHEMA_CLASS": "drf_spectacular.openapi.AutoSchema",
}

GOITER_AUTHZ = {
    "ADD_STRANGERS": False,
    "SCOPE_URL_KWARGS": {"project_id": "billing.Project"},
    "OPERATORS": {
        "REGISTRY": "roles.yaml",
        "AUDIENCE": "billing",
        "SERVICES": {
            "panel": {
                "TOKENS": ["the example panel's token, no secret"],
                "KEYS": {"k1": "the example panel's signing key, no secret"},
                "VOUCHES_FOR": ["support", "support_lead"],
            }
        },
    },
    "RULE_STORES": [
        {"BACKEND": "goiter_authz.stores.DatabaseStore"},
        {"BACKEND": "goiter_authz.stores.FileStore", "OPTIONS": {"paths": ["policy/"]}},
    ],
}
