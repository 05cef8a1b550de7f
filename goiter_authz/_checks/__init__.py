"""System checks. Their ids are stable, and listed in the reference."""

from goiter_authz._checks import configuration as setup
from goiter_authz._checks import unguarded_views as routes

CHECKS = [
    setup.check_stores,
    setup.check_code_rules,
    setup.check_backend,
    setup.check_models,
    setup.check_settings,
    setup.check_databases,
    setup.check_deletes,
    setup.check_managers,
    setup.check_scope_settings,
    setup.check_operators,
    routes.check_views,
]
