"""The app's configuration. ``ready()`` lists everything that is set up when Django starts."""

from django.apps import AppConfig
from django.utils.module_loading import autodiscover_modules
from django.utils.translation import gettext_lazy as _


class GoiterAuthzConfig(AppConfig):
    name = "goiter_authz"
    verbose_name = _("Access")
    default_auto_field = "django.db.models.BigAutoField"

    def ready(self) -> None:
        # These import models, which are not loaded yet when Django imports this module.
        from goiter_authz._checks import register_checks
        from goiter_authz._startup.execute_wrappers import install_execute_wrappers
        from goiter_authz._startup.integrations import connect_integrations
        from goiter_authz._startup.model_services import bind_model_services
        from goiter_authz._startup.receivers import connect_receivers
        from goiter_authz._startup.schemas import track_schemas

        bind_model_services()
        autodiscover_modules("access")  # where the host registers its models and code rules
        connect_receivers(self)
        track_schemas()
        connect_integrations()
        register_checks()
        install_execute_wrappers()
