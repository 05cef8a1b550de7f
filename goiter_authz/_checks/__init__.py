"""Django system checks. Their ids are stable, and the reference manual lists them."""

from django.core import checks

from goiter_authz._checks.backend import check_backend
from goiter_authz._checks.databases import check_databases, check_schemas
from goiter_authz._checks.impersonation import check_impersonation
from goiter_authz._checks.isolation import check_isolation_setting, check_server_isolation
from goiter_authz._checks.memberships import check_memberships
from goiter_authz._checks.model_permissions import check_model_permissions
from goiter_authz._checks.operator_roles import check_operator_roles
from goiter_authz._checks.registered_models import check_deletes, check_managers, check_models
from goiter_authz._checks.rules import check_code_rules, check_stores
from goiter_authz._checks.scope_fields import check_scope_fields
from goiter_authz._checks.settings import check_operators, check_scope_settings, check_settings
from goiter_authz._checks.unguarded_views import check_views

CHECKS = [
    check_stores,
    check_code_rules,
    check_backend,
    check_impersonation,
    check_models,
    check_scope_fields,
    check_memberships,
    check_settings,
    check_databases,
    check_schemas,
    check_isolation_setting,
    check_deletes,
    check_managers,
    check_scope_settings,
    check_operators,
    check_operator_roles,
    check_views,
]


def register_checks() -> None:
    for check in CHECKS:
        checks.register(check, "goiter_authz")
    # These query, so they have only the tag with which Django runs such checks.
    checks.register(check_model_permissions, checks.Tags.database)
    checks.register(check_server_isolation, checks.Tags.database)
