"""Turns a stored row into a ``Rule``."""

import logging

from django.db.models import Model

from goiter_authz._core.registry import all_model_configs, registry_cache

logger = logging.getLogger("goiter_authz")


@registry_cache
def fit_fields_to_models(
    fields: frozenset[str], model: type[Model] | None, deny: bool
) -> frozenset[str]:
    """A stored rule's fields. If one is gone, a deny covers every field and an allow none."""
    covered = [each for each in all_model_configs() if model is None or model in each.lineage]
    known = frozenset(name for each in covered for name in each.field_names.values())
    if fields <= known:
        return fields
    logger.warning("A stored rule names the missing fields %r.", sorted(map(str, fields - known)))
    return fields | known if deny else fields - known
