"""Tells a replica, whose rows are the primary's, from a database that only has the same keys.

Django has no setting for that outside tests, so it is worked out from what the routers say.
"""

from django.db import connections, router
from django.db.models import Model
from django.db.models.base import ModelState

# A model, a replica's alias and its primary's. A router may pick replicas at random, or read from
# the primary for a while after a write, so what it has shown once is kept.
_known_replicas: set[tuple[type[Model], str, str]] = set()


def is_replica(alias: str, primary: str, model: type[Model], row: Model | None = None) -> bool:
    """Are the model's rows in ``alias`` copies of those in ``primary``?"""
    options = connections.settings.get(alias)
    if options is None:
        return False
    if options["TEST"]["MIRROR"] == primary:
        return True

    hints = {} if row is None else {"instance": row}
    if router.db_for_write(model, **hints) != primary:
        return False
    if (model, alias, primary) in _known_replicas:
        return True
    if not _is_routed_as_replica(alias, primary, model):
        return False
    _known_replicas.add((model, alias, primary))
    return True


def _is_routed_as_replica(alias: str, primary: str, model: type[Model]) -> bool:
    read_alias = router.db_for_read(model)
    if read_alias == alias:
        return True

    # A router that switches between tenants' databases often allows every relation too. But it
    # reads where it writes, and its databases have different names, which replicas seldom do.
    reads_from_primary = read_alias == primary
    has_same_name = connections.settings[alias]["NAME"] == connections.settings[primary]["NAME"]
    if reads_from_primary and not has_same_name:
        return False
    return router.allow_relation(_blank_row(model, alias), _blank_row(model, primary))


def _blank_row(model: type[Model], alias: str) -> Model:
    """An instance to show to a router. It runs none of the host's code, and holds no values."""
    row = model.__new__(model)
    row.__dict__.update(dict.fromkeys(field.attname for field in model._meta.concrete_fields))
    row._state = ModelState()
    row._state.db = alias
    return row


def forget_replicas() -> None:
    _known_replicas.clear()
