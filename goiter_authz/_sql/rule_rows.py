"""Turns a stored row into a ``Rule``. Every reader of the rules table goes through here."""

import json
import logging
from collections.abc import Iterable, Mapping
from datetime import datetime
from typing import NamedTuple, TypeAlias

from django.db.models import Model

from goiter_authz._core.keys import Key, RowRef, key_from_text, to_key
from goiter_authz._core.model_config import all_model_configs
from goiter_authz._core.registry import registry_cache
from goiter_authz._core.rule import EVERYBODY, ObjectRulePattern, Principal, Rule
from goiter_authz._core.rule_origins import StoredRow
from goiter_authz._core.user_model import user_model
from goiter_authz.models._references import MissingModel, model_for_content_type
from goiter_authz.models._role_access import ALLOW

logger = logging.getLogger("goiter_authz")

EMPTY_JSON_LIST = "[]"
NO_NAMES: frozenset[str] = frozenset()

ModelsByContentType: TypeAlias = Mapping[int, type[Model] | None]
"""None is for a content type whose model no longer exists."""


class RuleRow(NamedTuple):
    """The columns of a ``RoleAccess`` row, in the order in which statements select them.

    JSON columns are text. A reader that has no use for the accessor leaves its columns out.
    """

    # The columns that all rules of one ObjectRulePattern share.
    role_id: int | None
    action: str
    target_kind: str
    target_type_id: int | None
    scope_type_id: int | None
    effect: str
    priority: int
    fields: str
    conditions: str
    # The columns in which they may differ.
    id: int | None = None
    user_id: object = None
    group_id: int | None = None
    auth_group_id: int | None = None
    audience: str | None = None
    target_group_id: int | None = None
    target_int: int | None = None
    target_text: str | None = None
    scope_id: str = ""
    starts_at: datetime | None = None
    expires_at: datetime | None = None


SHARED_COLUMNS = RuleRow._fields[: RuleRow._fields.index("id")]


def models_named_by(rows: Iterable[RuleRow]) -> ModelsByContentType:
    """Look up the models of the rows' targets and scopes, once for each content type."""
    type_ids = set()
    for row in rows:
        type_ids.add(row.target_type_id)
        type_ids.add(row.scope_type_id)
    return {type_id: model_for_content_type(type_id) for type_id in type_ids if type_id}


def names_missing_model(row: RuleRow, models: ModelsByContentType) -> bool:
    """Is the model of the row's target or scope gone?

    No decision may use such a row: a ``Rule`` with no model is about every model.
    """
    for type_id in (row.target_type_id, row.scope_type_id):
        if type_id and models[type_id] is None:
            return True
    return False


def rule_from_row(
    row: RuleRow,
    models: ModelsByContentType,
    role_actions: frozenset[str] = NO_NAMES,
    *,
    as_pattern: bool = False,
) -> Rule:
    """The rule that a row stores. ``role_actions`` are all that its role holds, if it has one.

    With ``as_pattern``, the rule stands for all rows that have this one's ``SHARED_COLUMNS``, and
    so has no accessor, object, scope or time window of its own.
    """
    model = models[row.target_type_id] if row.target_type_id else None
    scope_model = _scope_model(row, models)
    deny = row.effect != ALLOW
    rule = Rule(
        accessor=EVERYBODY,
        actions=role_actions if row.role_id else frozenset([row.action]),
        target_kind=row.target_kind,
        model=model,
        deny=deny,
        priority=row.priority,
    )
    if row.fields != EMPTY_JSON_LIST:
        rule.fields = fit_fields_to_models(parse_names(row.fields), model, deny)
    if row.conditions != EMPTY_JSON_LIST:
        rule.conditions = row.conditions

    if as_pattern:
        rule.pattern = ObjectRulePattern(
            row.action, row.role_id, scope_model, row.fields, row.conditions
        )
        return rule

    rule.accessor = _accessor(row)
    rule.key = _target_key(row)
    rule.starts_at = row.starts_at
    rule.expires_at = row.expires_at
    if scope_model is not None:
        rule.scope = RowRef(scope_model, key_from_text(scope_model, row.scope_id))
    if row.id is not None:
        rule.origin = StoredRow(row.id)
    return rule


def _scope_model(row: RuleRow, models: ModelsByContentType) -> type[Model] | None:
    """None is ROOT, which a scope whose model is gone must never be taken for."""
    if not row.scope_type_id:
        return None
    model = models[row.scope_type_id]
    if model is None:
        raise MissingModel(f"The model of content type {row.scope_type_id} no longer exists.")
    return model


def _accessor(row: RuleRow) -> Principal:
    if row.user_id is not None:
        return Principal("user", to_key(user_model(), row.user_id))
    if row.audience:
        return Principal("audience", row.audience)
    if row.group_id is not None:
        return Principal("group", row.group_id)
    if row.auth_group_id is not None:
        return Principal("auth_group", row.auth_group_id)
    # The reader left the accessor out. A constraint gives every stored row exactly one.
    return EVERYBODY


def _target_key(row: RuleRow) -> Key | None:
    if row.target_int is not None:
        return row.target_int
    if row.target_text is not None:
        return row.target_text
    return row.target_group_id


def parse_names(text: str) -> frozenset[str]:
    """A role's actions or a rule's fields, from their JSON."""
    if text == EMPTY_JSON_LIST:
        return NO_NAMES
    names = json.loads(text)
    if not isinstance(names, list):
        raise ValueError(f"A role's actions and a rule's fields must be a JSON list, not {text}.")
    return frozenset(names)


@registry_cache
def fit_fields_to_models(
    fields: frozenset[str], model: type[Model] | None, deny: bool
) -> frozenset[str]:
    """The fields that a stored rule covers.

    If it names a field that is gone, perhaps by a rename, a deny covers every field and an allow
    covers none. The cache also keeps the warning from being logged on every check.
    """
    existing: set[str] = set()
    for config in all_model_configs():
        if model is None or model in config.lineage:
            existing.update(config.field_names.values())

    missing = fields - existing
    if not missing:
        return fields
    logger.warning("A stored rule names the missing fields %r.", sorted(map(str, missing)))
    if deny:
        return fields | existing
    # These match no field. An empty set would mean all fields.
    return missing
