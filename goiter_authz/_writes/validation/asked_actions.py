"""Checks the action of a test's assertion, since a refusal of a mistyped one proves nothing."""

from django.db.models import Model

from goiter_authz._core.actions import declared_permissions
from goiter_authz._core.model_config import ModelConfig, get_model_config
from goiter_authz._engine.snapshot.reader import Snapshot
from goiter_authz._languages.dead_rules.diagnosis import (
    ActionUse,
    find_problems,
    is_undeclared,
    report_problems,
)
from goiter_authz._writes.validation.dead_rules import stored_role_finder


def check_asked_action(action: str, target: object, scope: object) -> None:
    """Warn of a likely mistake or, with STRICT_ACTIONS, raise PolicyError."""
    if action in declared_permissions():
        return  # a check may ask for one model's permission in another's object, as its scope
    use = ActionUse(action, _config_of(target))
    if not is_undeclared(use):
        return
    snapshot = Snapshot(fresh=True)
    place = snapshot.relations_of(scope) or snapshot.relations_of(target)
    if place is not None:
        use = use._replace(scope=place.ref)
    report_problems(find_problems([use], stored_role_finder([use])))


def _config_of(target: object) -> ModelConfig | None:
    model = target if isinstance(target, type) else target.__class__
    return get_model_config(model) if issubclass(model, Model) else None
