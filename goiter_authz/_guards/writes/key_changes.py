"""Judges an instance that was loaded as one row and is saved under another key.

Django then writes a second row with all the first one's values, hidden ones included, and none of
its rules. A serializer with a writable primary key does that.
"""

from django.db.models import Model

from goiter_authz._core.actions import MANAGE_ACCESS, VIEW
from goiter_authz._core.keys import RowRef
from goiter_authz._core.model_config import key_or_none
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._engine.checks.evaluate import evaluate
from goiter_authz._guards.writes.deny_escapes import denies_on_stored_rows
from goiter_authz._guards.writes.refusals import cannot_judge, may_not_change_key
from goiter_authz._guards.writes.rows import config_of, load_rows
from goiter_authz._guards.writes.write_guard import WriteGuard


def check_key(guard: WriteGuard, context: AccessorContext, obj: Model, *, is_stored: bool) -> None:
    """Call it before ``save()``. ``is_stored`` says whether a row has the instance's key."""
    if context.forced_decision:
        return
    config = config_of(obj)
    old_ref = guard.ref_when_loaded(obj)
    if old_ref is None:
        # A copy is made on purpose, by clearing the key or by marking the instance as new.
        if not is_stored and not obj._state.adding and obj.pk is not None:
            reason = "the instance was loaded from a row that has another key, or that is gone"
            raise cannot_judge(guard.accessor, config.model, reason)
        return
    if key_or_none(config, obj.pk) == old_ref.key or guard.was_inserted(obj):
        return
    for old_row in load_rows(config.model, [old_ref.key]).values():
        is_manager = evaluate(context, MANAGE_ACCESS, old_row).allowed
        if not is_manager and _copy_widens_access(context, old_row, old_ref, obj):
            raise may_not_change_key(guard.accessor, old_row)


def _copy_widens_access(
    context: AccessorContext, old_row: Model, old_ref: RowRef, copy: Model
) -> bool:
    if not evaluate(context, VIEW, old_row).allowed:
        return True  # it would carry hidden fields into a row that the accessor may come to own

    config = config_of(old_row)
    old_relations = context.snapshot.relations(config, [old_ref.key])[old_ref.key]
    (parents,) = context.snapshot.placements(config_of(copy), [copy])
    new_scopes: set[RowRef] = set()
    for parent in parents:
        if parent is not None:
            new_scopes |= parent.scopes
    if not old_relations.tenants - {old_ref} <= new_scopes:
        return True

    old_rules = context.rules.for_objects(config, [old_ref.key])[old_ref.key]
    for deny in denies_on_stored_rows(context, config, old_rules):
        if not deny.is_model_level or not deny.applies_in_scopes(frozenset(new_scopes)):
            return True
    return False
