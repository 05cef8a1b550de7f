"""Tells the four standard actions, however they are spelled, from an application's own."""

from collections.abc import Iterable

from django.db.models import Model

from goiter_authz._core.actions import ADD, CHANGE, DELETE, VIEW, normalize_action
from goiter_authz._core.model_config import get_model_config


def plain_actions(model: type[Model], actions: Iterable[str]) -> set[str]:
    """For example, "read" and "billing.view_invoice" both give "view"."""
    config = get_model_config(model)
    return {normalize_action(action, config) or action for action in actions}


def own_actions(model: type[Model], actions: Iterable[str]) -> set[str]:
    """Return those that may stand in for a write. ``view`` must never do so, nor ``change``."""
    return plain_actions(model, actions) - {VIEW, ADD, CHANGE, DELETE}
