"""Hooks into the third-party apps that the host has installed."""

from importlib import import_module

from django.apps import apps


def connect_integrations() -> None:
    if apps.is_installed("hijack"):
        from goiter_authz import hijack

        hijack._connect()
    if apps.is_installed("drf_spectacular"):
        # Importing the module is what registers its schema extension.
        import_module("goiter_authz.rest_framework._openapi")
