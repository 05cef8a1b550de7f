"""Connects the receivers of Django's model and migration signals."""

from django.apps import AppConfig
from django.db.models.signals import post_migrate, pre_migrate

from goiter_authz._guards.writes.blocks import connect_write_guard
from goiter_authz._maintenance import model_renames
from goiter_authz._writes import signal_receivers
from goiter_authz._writes.file_names import connect_file_name_receivers
from goiter_authz._writes.fixtures import connect_fixture_receivers


def connect_receivers(app_config: AppConfig) -> None:
    # Turn the natural keys in a fixture into this database's keys.
    connect_fixture_receivers()
    # Keep the names that rule files use with their users.
    connect_file_name_receivers()
    # Validate and audit changes to the policy, and clean up after deleted rows.
    signal_receivers.connect()
    # Let the write guard see the host's rows being saved and deleted.
    connect_write_guard()
    # Keep the policy in step when a migration renames a model.
    pre_migrate.connect(model_renames.before_migrate, sender=app_config)
    post_migrate.connect(model_renames.after_migrate, sender=app_config)
