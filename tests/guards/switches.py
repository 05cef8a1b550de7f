"""Ways to switch off each guard, to show that the laws would notice."""

import sys
from collections.abc import Callable
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from types import SimpleNamespace
from typing import NamedTuple
from unittest import mock

from tests.guards import admin_requests as admin
from tests.guards import api_requests as api
from tests.guards.laws import READING, WIDENING, WRITING


class Patch(NamedTuple):
    """Replaces a function, or a ``Class.method``, wherever a package defines or imports it."""

    package: str
    name: str
    replacement: Callable


@dataclass
class Switch:
    law: str  # the one that must break
    make_request: Callable
    guards: list[Patch]
    pin: tuple[int, int]  # the seed and the number of a request that breaks it
    # Other guards that would stop the same request. They are off in the control as well.
    backups: list[Patch] = field(default_factory=list)


@contextmanager
def switched_off(*patches):
    with ExitStack() as stack:
        for patch in patches:
            holders, attribute = _holders_of(patch)
            assert holders, f"{patch.package} no longer has {patch.name}"
            for holder in holders:
                stack.enter_context(mock.patch.object(holder, attribute, patch.replacement))
        yield


def _holders_of(patch):
    package = f"goiter_authz.{patch.package}"
    holders = [module for name, module in sys.modules.items() if name.startswith(package)]
    class_name, _dot, attribute = patch.name.rpartition(".")
    if class_name:
        holders = {getattr(module, class_name) for module in holders if hasattr(module, class_name)}
    return [holder for holder in holders if hasattr(holder, attribute)], attribute


def returning(value):
    return lambda *args, **kwargs: value


def argument(position):
    return lambda *args, **kwargs: args[position]


ALLOW = returning(SimpleNamespace(allowed=True, rule=None))

API_NARROWING = Patch("rest_framework", "narrow_queryset", argument(1))
API_OBJECT_CHECK = Patch("_guards.object_access", "evaluate", ALLOW)
API_ROW_HIDING = Patch("_guards.read_guard", "ReadGuard.may_view", returning(True))
API_FIELD_HIDING = Patch("rest_framework", "_without_hidden_fields", argument(3))
API_PARAMETERS = Patch("rest_framework", "parameters_name_hidden_field", returning(False))
API_CHOICES = Patch("rest_framework", "offered_choices", argument(1))
API_CHOICE_LABELS = Patch("_guards.read_guard", "ReadGuard.label", lambda _guard, row, *_: str(row))
API_FIELD_LOCKS = Patch("rest_framework", "may_change_field", returning(True))
POLICY_NARROWING = Patch(
    "rest_framework", "managed_policy_rows", lambda context, table: table.objects.all()
)

ADMIN_NARROWING = Patch("admin", "narrow_queryset", argument(1))
ADMIN_OBJECT_CHECK = Patch("admin", "AuthzAdminMixin._is_allowed", returning(True))
ADMIN_CASCADE_CHECK = Patch("admin._deletion", "is_allowed_or_unguarded", returning(True))
ADMIN_FORM_HIDING = Patch("admin", "filter_fieldsets", argument(0))
ADMIN_COLUMN_HIDING = Patch("admin", "is_readable_on_list", returning(True))
ADMIN_CHOICES = Patch("_guards.form_choices", "offered_choices", argument(1))
ADMIN_CHOICE_LABELS = Patch("_guards.form_choices", "anonymous_label", str)
ADMIN_RAW_ID_LABELS = Patch("admin", "may_name_choice", returning(True))
ADMIN_RELATED_COLUMNS = Patch("admin", "may_print_on_list", returning(True))
ADMIN_INLINE_ROWS = Patch("_guards.formsets", "FormSetGuard._narrow", argument(1))
ADMIN_HISTORY = Patch("admin", "HistoryGuard._mask_users", returning(None))
ADMIN_FILTER_CHOICES = Patch("admin", "ChangelistGuard._narrow_filter_choices", returning(None))
ADMIN_FIELD_LOCKS = Patch("_guards.forms", "may_change_field", returning(True))
ADMIN_ACTION_CHECK = Patch("admin", "BulkActionGuard._is_allowed_on_all", returning(True))
ADMIN_DELETE_PAGE = Patch("admin", "_may_be_named", returning(True))

ADD_CHECK = Patch("_guards.writes.inserts", "is_allowed_as_new", returning(True))
CHANGE_CHECK = Patch("_guards.writes.changes", "_may_change", returning(True))
DESTINATION_CHECK = Patch("_guards.writes.moves", "is_allowed_in_parents", returning(True))
NEW_OWNER_CHECK = Patch("_guards.writes.owners", "names_another_owner", returning(False))
OWNER_CHECK = Patch("_guards.writes.owner_paths", "_require_manager", returning(None))
TENANT_CHECK = Patch("_guards.writes.moves", "evaluate", ALLOW)
MOVE_ESCAPE_CHECK = Patch("_guards.writes", "DeniesBeforeMove.escaping_row", returning(None))
DELETE_ESCAPE_CHECK = Patch("_guards.writes", "DeniesBeforeDelete.was_escaped", returning(False))
ONE_TENANT_CHECK = Patch("_guards.writes.moves", "_require_one_tenant", returning(None))
LEFT_BEHIND_CHECK = Patch("_guards.writes.moves", "check_nothing_left_behind", returning(None))
DELETE_CHECK = Patch("_guards.writes.deletes", "_refs_that_need_delete", returning(()))
CASCADE_CHECK = Patch("_guards.writes.deletes", "evaluate", ALLOW)

SWITCHES = {
    # A serializer also drops the hidden rows of a list.
    "API queryset narrowing": Switch(
        READING, api.list_rows, [API_NARROWING], (1, 1), backups=[API_ROW_HIDING]
    ),
    # A serializer also refuses to render a hidden row.
    "API object check": Switch(
        READING, api.detail, [API_OBJECT_CHECK], (1, 1), backups=[API_ROW_HIDING]
    ),
    "API nested rows": Switch(READING, api.list_rows, [API_ROW_HIDING], (1, 3)),
    "API field hiding": Switch(READING, api.list_rows, [API_FIELD_HIDING], (1, 3)),
    "API filter parameters": Switch(READING, api.filter_rows, [API_PARAMETERS], (3, 4)),
    # A hidden row among the choices would also be called by its key.
    "API relation choices": Switch(
        READING, api.browse, [API_CHOICES], (1, 1), backups=[API_CHOICE_LABELS]
    ),
    "API choice labels": Switch(READING, api.browse, [API_CHOICE_LABELS], (1, 3)),
    "API field locks": Switch(
        WRITING, api.update, [API_FIELD_LOCKS], (3, 6), backups=[CHANGE_CHECK]
    ),
    "API action check": Switch(
        WRITING, api.custom_action, [API_OBJECT_CHECK], (3, 3), backups=[CHANGE_CHECK]
    ),
    "policy narrowing": Switch(READING, api.read_policy, [POLICY_NARROWING], (1, 0)),
    "admin choice labels": Switch(READING, admin.detail, [ADMIN_CHOICE_LABELS], (2, 0)),
    "admin raw id labels": Switch(READING, admin.detail, [ADMIN_RAW_ID_LABELS], (2, 2)),
    "admin related columns": Switch(READING, admin.list_rows, [ADMIN_RELATED_COLUMNS], (1, 3)),
    "admin inline rows": Switch(READING, admin.detail, [ADMIN_INLINE_ROWS], (7, 0)),
    "admin history": Switch(READING, admin.history, [ADMIN_HISTORY], (1, 1)),
    "admin queryset narrowing": Switch(READING, admin.autocomplete, [ADMIN_NARROWING], (1, 1)),
    "admin field hiding": Switch(READING, admin.detail, [ADMIN_FORM_HIDING], (1, 3)),
    "admin column hiding": Switch(READING, admin.list_rows, [ADMIN_COLUMN_HIDING], (1, 3)),
    "admin relation choices": Switch(READING, admin.add_page, [ADMIN_CHOICES], (1, 1)),
    "admin filter choices": Switch(READING, admin.list_rows, [ADMIN_FILTER_CHOICES], (1, 2)),
    "admin delete page": Switch(READING, admin.delete_page, [ADMIN_DELETE_PAGE], (7, 0)),
    "admin field locks": Switch(WRITING, admin.update, [ADMIN_FIELD_LOCKS], (3, 6)),
    "admin action check": Switch(
        WRITING, admin.custom_action, [ADMIN_ACTION_CHECK], (3, 3), backups=[CHANGE_CHECK]
    ),
    "admin object check": Switch(
        WRITING,
        admin.delete,
        [ADMIN_OBJECT_CHECK, ADMIN_CASCADE_CHECK],
        (3, 2),
        backups=[DELETE_CHECK],
    ),
    "add check": Switch(WRITING, api.create, [ADD_CHECK], (1, 4)),
    # A form also disables each field that may not be changed, and Django 6.1 asks about each row.
    "change check": Switch(
        WRITING,
        admin.list_editable,
        [CHANGE_CHECK],
        (3, 1),
        backups=[ADMIN_FIELD_LOCKS, ADMIN_OBJECT_CHECK],
    ),
    "destination check": Switch(WRITING, api.move, [DESTINATION_CHECK], (16, 2)),
    "new owner check": Switch(WRITING, api.create, [NEW_OWNER_CHECK], (1, 4)),
    "one tenant check": Switch(WRITING, api.create, [ONE_TENANT_CHECK], (1, 9)),
    "left behind check": Switch(WRITING, api.move, [LEFT_BEHIND_CHECK], (3, 0)),
    # The admin checks the same rows before it deletes them.
    "delete check": Switch(
        WRITING,
        admin.delete,
        [DELETE_CHECK],
        (3, 2),
        backups=[ADMIN_OBJECT_CHECK, ADMIN_CASCADE_CHECK],
    ),
    "cascade check": Switch(WRITING, api.delete, [CASCADE_CHECK], (5, 2)),
    "owner check": Switch(WIDENING, api.change_owner, [OWNER_CHECK], (2, 0)),
    "tenant move check": Switch(WIDENING, api.move, [TENANT_CHECK], (5, 4)),
    "deny escape by a move": Switch(WIDENING, api.move, [MOVE_ESCAPE_CHECK], (1, 4)),
    "deny escape by a delete": Switch(WIDENING, api.delete, [DELETE_ESCAPE_CHECK], (3, 1)),
}
