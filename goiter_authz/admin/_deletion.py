"""Guards what a deletion in a host's admin takes along with it."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

from django.contrib.admin.utils import NestedObjects
from django.core.exceptions import ValidationError
from django.db.models import Model
from django.http import HttpRequest
from django.utils.text import capfirst
from django.utils.translation import gettext as _

from goiter_authz._core.actions import DELETE, VIEW
from goiter_authz._core.constants import ANY_FIELD
from goiter_authz._core.registry import is_registered
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._engine.checks.prefetch import prefetch_objects
from goiter_authz._guards.object_access import is_allowed_or_unguarded
from goiter_authz._guards.row_names import printable_row, printable_rows
from goiter_authz.admin._columns import may_print_on_rows, related_paths
from goiter_authz.models._base import PolicyRow
from goiter_authz.models._references import policy_database

# What ModelAdmin.get_deleted_objects() returns: the nested lines of the page, a count for each
# model, the names of the models that may not be deleted, and the lines of the protected rows.
DeletionSummary: TypeAlias = tuple[list[Any], dict[Any, int], set[Any], list[str]]


class _Cascade:
    """The rows that a deletion would remove, and those that prevent it."""

    def __init__(self, context: AccessorContext, objs: Any) -> None:
        self.collector = NestedObjects(using=policy_database(), origin=objs)
        self.collector.collect(list(objs))
        self.deleted: list[Model] = []
        for rows in self.collector.model_objs.values():
            self.deleted.extend(rows)
        self.protected: list[Model] = list(self.collector.protected)
        prefetch_objects(context, [*self.deleted, *self.protected])


def validate_inline_deletion(request: HttpRequest, row: Model) -> None:
    """Raise if deleting a row would delete a forbidden one, or have Django name a hidden one."""
    context = AccessorContext(request.user)
    cascade = _Cascade(context, [row])

    def allows_all(action: str, rows: list[Model]) -> bool:
        return all(is_allowed_or_unguarded(context, action, other) for other in rows)

    if not allows_all(DELETE, cascade.deleted) or not allows_all(VIEW, cascade.protected):
        name = printable_row(context, row)
        raise ValidationError(_("Objects that you may not delete depend on %s.") % name)


def get_deleted_objects(
    original: Callable[..., DeletionSummary], objs: Iterable[Model], request: HttpRequest
) -> DeletionSummary:
    """Each guarded row that goes along needs ``delete``, and a hidden one is not named."""
    context = AccessorContext(request.user)
    stock_summary = original(objs, request)
    if context.forced_decision:
        return stock_summary
    cascade = _Cascade(context, objs)

    _lines, _counts, stock_forbidden_models, _protected = stock_summary
    # Rules and memberships go with the row that they refer to, and need no permission of their own.
    policy_models = {
        row._meta.verbose_name for row in cascade.deleted if isinstance(row, PolicyRow)
    }
    forbidden_models = stock_forbidden_models - policy_models
    for row in cascade.deleted:
        if not is_allowed_or_unguarded(context, DELETE, row):
            forbidden_models.add(row._meta.verbose_name)

    # These are called what their own pages call them.
    chosen_rows = dict(zip(objs, printable_rows(context, objs), strict=True))
    # By key, since a row that two cascades reach is loaded as two instances.
    hidden_rows = set()
    for row in (*cascade.deleted, *cascade.protected):
        fields = ANY_FIELD if row in chosen_rows else ()
        if not is_allowed_or_unguarded(context, VIEW, row, fields):
            hidden_rows.add(row)
    unnamed_models = _models_named_after_hidden_rows(context, cascade)

    def describe(row: Model) -> str:
        is_named = _may_be_named(row, hidden_rows) and type(row) not in unnamed_models
        name = chosen_rows.get(row, row) if is_named else _("(not shown)")
        return f"{capfirst(row._meta.verbose_name)}: {name}"

    counts = Counter(
        row._meta.verbose_name_plural for row in cascade.deleted if row not in hidden_rows
    )
    protected_lines = [describe(row) for row in cascade.protected]
    return cascade.collector.nested(describe), dict(counts), forbidden_models, protected_lines


def _models_named_after_hidden_rows(
    context: AccessorContext, cascade: _Cascade
) -> set[type[Model]]:
    """A row's ``__str__`` can print a related row, as that of a many-to-many link often does."""
    rows_by_model = defaultdict(list)
    for row in (*cascade.deleted, *cascade.protected):
        if not isinstance(row, PolicyRow):
            rows_by_model[type(row)].append(row)
    return {
        model
        for model, rows in rows_by_model.items()
        if not may_print_on_rows(context, rows, related_paths(model, "__str__"))
    }


def _may_be_named(row: Model, hidden_rows: set[Model]) -> bool:
    if row in hidden_rows or isinstance(row, PolicyRow):
        return False
    # An unguarded row may be named after the hidden one that it hangs on.
    return is_registered(type(row)) or not hidden_rows
