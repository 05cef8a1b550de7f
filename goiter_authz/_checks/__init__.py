"""Django system checks. Their ids are stable, and the reference manual lists them."""

from django.core import checks

from goiter_authz._checks.backend import check_backend
from goiter_authz._checks.databases import check_databases
from goiter_authz._checks.registered_models import check_deletes, check_managers, check_models
from goiter_authz._checks.rules import check_code_rules, check_stores
from goiter_authz._checks.settings import check_operators, check_scope_settings, check_settings
from goiter_authz._checks.unguarded_views import check_views

CHECKS = [
    check_stores,
    check_code_rules,
    check_backend,
    check_models,
    check_settings,
    check_databases,
    check_deletes,
    check_managers,
    check_scope_settings,
    check_operators,
    check_views,
]


def register_checks() -> None:
    for check in CHECKS:
        checks.register(check, "goiter_authz")
