from goiter_authz._core import registry
from goiter_authz._core.membership_tables import membership_registrations

# The example has a membership table. Most tests are about projects that have none.
EXAMPLE_MEMBERSHIPS = list(membership_registrations)
membership_registrations.clear()
registry.notify_registry_changed()
