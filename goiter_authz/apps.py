from importlib import import_module
from typing import Any

from django.apps import AppConfig, apps
from django.core import checks
from django.db import connections
from django.db.backends.signals import connection_created
from django.db.models.signals import post_migrate, pre_migrate
from django.utils.module_loading import autodiscover_modules
from django.utils.translation import gettext_lazy as _


class GoiterAuthzConfig(AppConfig):
    name = "goiter_authz"
    verbose_name = _("Access")
    default_auto_field = "django.db.models.BigAutoField"

    def ready(self) -> None:
        from goiter_authz._checks import CHECKS
        from goiter_authz._guards.writes.write_guard import connect_save_receivers
        from goiter_authz._maintenance import model_renames as renames
        from goiter_authz._startup.model_services import MODEL_SERVICES
        from goiter_authz._writes import signal_receivers as guards
        from goiter_authz.models._services import bind_services

        bind_services(MODEL_SERVICES)
        autodiscover_modules("access")
        guards.connect()
        connect_save_receivers()
        pre_migrate.connect(renames.before_migrate, self)
        post_migrate.connect(renames.after_migrate, self)
        if apps.is_installed("hijack"):
            from goiter_authz import hijack

            hijack._connect()
        if apps.is_installed("drf_spectacular"):
            import_module("goiter_authz.rest_framework._openapi")
        for check in CHECKS:
            checks.register(check, "goiter_authz")
        connection_created.connect(_watch)
        for connection in connections.all(initialized_only=True):
            _watch(connection)


def _watch(connection: Any, **kwargs: Any) -> None:
    from goiter_authz._databases.mariadb import refuse_cut_off_walks
    from goiter_authz._engine.snapshot.request_cache import clear_cache_on_write

    wrappers = [clear_cache_on_write] + [refuse_cut_off_walks] * (connection.vendor == "mysql")
    # At the front, since execute_wrapper() pops the last one when its block ends.
    connection.execute_wrappers[:0] = [w for w in wrappers if w not in connection.execute_wrappers]
