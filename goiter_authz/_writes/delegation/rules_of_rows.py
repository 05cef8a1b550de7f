"""Turns ``RoleAccess`` instances into rules that know whom they name."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

from goiter_authz._core.keys import to_key
from goiter_authz._core.rule import Principal, Rule
from goiter_authz._core.user_model import user_model
from goiter_authz._engine.snapshot.reader import Snapshot
from goiter_authz._sql.stored_rules import rules_from_rows
from goiter_authz.models import GroupMember, RoleAccess
from goiter_authz.models._base import NamedRow
from goiter_authz.models._references import model_for_content_type


def rules_of(rows: Sequence[RoleAccess]) -> list[Rule]:
    """One rule for each row. Raises ObjectDoesNotExist if a scope's or object's model is gone."""
    rules = rules_from_rows(Snapshot().sql(), rows)
    return [
        replace(rule, accessor=_accessor_of(row)) for rule, row in zip(rules, rows, strict=True)
    ]


def readable_rules(rows: Iterable[RoleAccess]) -> list[Rule]:
    """Like ``rules_of``, but it skips the rows whose model is gone, as decisions do."""
    return rules_of([row for row in rows if not has_missing_model(row)])


def has_missing_model(row: RoleAccess | GroupMember | NamedRow) -> bool:
    """Is the model of the row's scope, target or member no longer installed?"""
    for column in ("scope_type_id", "target_type_id", "object_type_id"):
        type_id = getattr(row, column, None)
        if type_id and model_for_content_type(type_id) is None:
            return True
    return False


def person_named_by(row: RoleAccess | GroupMember) -> Principal | None:
    """The user or the ``auth.Group`` that a rule or a membership names, if it names either."""
    if row.user_id is not None:
        return Principal("user", to_key(user_model(), row.user_id))
    if row.auth_group_id is not None:
        return Principal("auth_group", int(row.auth_group_id))
    return None


def _accessor_of(row: RoleAccess) -> Principal:
    if row.group_id is not None:
        return Principal("group", int(row.group_id))
    return person_named_by(row) or Principal("audience", row.audience)
