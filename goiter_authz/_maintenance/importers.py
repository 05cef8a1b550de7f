"""Turns django-guardian's object permissions, and Django's model permissions, into rules."""

from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Mapping
from typing import NamedTuple

from goiter_authz._core import batches
from goiter_authz._core.actions import ADD, declared_permissions
from goiter_authz._core.constants import OMITTED, ROOT
from goiter_authz._core.keys import Key, RowRef
from goiter_authz._core.model_config import key_or_none
from goiter_authz._core.rule import ON_MODEL, ON_OBJECT
from goiter_authz._engine.snapshot.object_relations import ObjectRelations
from goiter_authz._engine.snapshot.reader import Snapshot
from goiter_authz._maintenance.import_sources import (
    PermissionInfo,
    SourceTable,
    guardian_anonymous_user_key,
    permissions_of_registered_models,
)
from goiter_authz._writes.grants import write_rules
from goiter_authz._writes.rule_storage import RuleBatch
from goiter_authz.models import RoleAccess
from goiter_authz.models._references import content_type_id, reference_columns, unfiltered

_UNKNOWN_PERMISSION = "their model is not registered, or does not declare them"


class _SourceRow(NamedTuple):
    pk: object
    holder_key: object
    permission_key: int
    object_key: object = None


class _Grant(NamedTuple):
    """A permission that a user or an ``auth.Group`` holds, on a model or on some objects."""

    holder_key: object
    permission: PermissionInfo


# The keys of the objects of each grant. None stands for a key that the model cannot have.
_ObjectKeysByGrant = Mapping[_Grant, list[Key | None]]


class Importer:
    """Imports tables, and counts the rows that it reads and the reasons for which it skips some."""

    def __init__(self, progress: Callable[[str], None]) -> None:
        self.rows_read = 0
        self.skipped: Counter[str] = Counter()
        self._progress = progress
        self._permissions = permissions_of_registered_models()
        self._imported_permissions: set[PermissionInfo] = set()
        self._anonymous_user_key = guardian_anonymous_user_key()

    def import_table(self, table: SourceTable) -> None:
        """Unless the caller opens a transaction, each batch commits. A run can be repeated."""
        columns = ["pk", table.holder_field, "permission"]
        if table.object_key_field:
            columns.append(table.object_key_field)
        rows = unfiltered(table.model).filter(table.honoured).order_by("pk").values_list(*columns)
        total = rows.count()
        self._skip_rows_never_honoured(table)

        done = 0
        remaining = rows
        while True:
            batch = [_SourceRow(*values) for values in remaining[: batches.BATCH_SIZE]]
            if not batch:
                break
            self._import_batch(table, batch)
            done += len(batch)
            self._progress(f"{table.model._meta.label}: {done:,} of {total:,} rows")
            remaining = rows.filter(pk__gt=batch[-1].pk)
        self.rows_read += done

    def all_permissions(self) -> list[PermissionInfo]:
        """The permissions of the registered models, their proxies and their children."""
        return sorted(self._permissions.values(), key=lambda permission: permission.name)

    def permissions_beside(self, names: Collection[str]) -> list[PermissionInfo]:
        """Every permission that is about the same rows as one of the named permissions."""
        base_models = set()
        for permission in self._permissions.values():
            if permission.name in names:
                base_models.add(permission.config.base_model)
        return [
            permission
            for permission in self.all_permissions()
            if permission.config.base_model in base_models
        ]

    def affected_permissions(self) -> set[PermissionInfo]:
        """The imported permissions, and others that the same rules answer, such as a parent's."""
        imported_actions = {
            (permission.config.base_model, permission.action)
            for permission in self._imported_permissions
        }
        affected = set()
        for permission in self._permissions.values():
            is_answered = (permission.config.base_model, permission.action) in imported_actions
            if is_answered and not permission.is_alias:
                affected.add(permission)
        return affected

    def _skip_rows_never_honoured(self, table: SourceTable) -> None:
        if not table.honoured:
            return
        count = unfiltered(table.model).exclude(table.honoured).count()
        if count:
            self.skipped["their permission is of another model than their object"] += count
            self.rows_read += count

    def _import_batch(self, table: SourceTable, rows: list[_SourceRow]) -> None:
        grants: dict[_Grant, list[Key | None]] = defaultdict(list)
        for row in rows:
            reason = self._reason_to_skip(table, row)
            if reason:
                self.skipped[reason] += 1
                continue
            permission = self._permissions[row.permission_key]
            self._imported_permissions.add(permission)
            object_key = key_or_none(permission.config, row.object_key)
            grants[_Grant(row.holder_key, permission)].append(object_key)

        if table.object_key_field:
            # With the scope omitted, each rule is scoped to its object's tenant.
            write_rules(self._object_rules(table, grants), OMITTED, None)
        else:
            write_rules([_model_level_rule(table, grant) for grant in grants], ROOT, None)

    def _reason_to_skip(self, table: SourceTable, row: _SourceRow) -> str | None:
        """Words that complete "Skipped, since ...", or None if the row is to be imported."""
        is_model_level = table.object_key_field is None
        permission = self._permissions.get(row.permission_key)
        if permission is None:
            return _UNKNOWN_PERMISSION
        if is_model_level and permission.name not in declared_permissions():
            return _UNKNOWN_PERMISSION
        if permission.is_alias:
            return f"{permission.name} would give {permission.action} on the model itself"
        if table.holder_is_user and row.holder_key == self._anonymous_user_key:
            # That row stands for anonymous users alone, whereas ANYONE takes in every user too.
            return "they are the anonymous user's"
        if not is_model_level and permission.action == ADD:
            return "'add' has no meaning on one object"
        return None

    def _object_rules(self, table: SourceTable, grants: _ObjectKeysByGrant) -> list[RuleBatch]:
        refs = []
        for grant, keys in grants.items():
            model = grant.permission.config.base_model
            refs += [RowRef(model, key) for key in keys if key is not None]
        relations = Snapshot(fresh=True).relations_at(refs)

        rule_batches = []
        for grant, keys in grants.items():
            importable_keys = self._importable_keys(grant, keys, relations)
            if not importable_keys:
                continue
            first_object = RowRef(grant.permission.config.base_model, importable_keys[0])
            sample = RoleAccess(
                action=grant.permission.action,
                target_kind=ON_OBJECT,
                **reference_columns("target", first_object),
                **_accessor_columns(table, grant),
            )
            rule_batches.append(RuleBatch(sample, importable_keys))
        return rule_batches

    def _importable_keys(
        self, grant: _Grant, keys: list[Key | None], relations: Mapping[RowRef, ObjectRelations]
    ) -> list[Key]:
        """The keys of the objects that exist and lie in one tenant at most."""
        model = grant.permission.config.base_model
        importable = []
        for key in keys:
            if key is None or RowRef(model, key) not in relations:
                self.skipped["their object is gone"] += 1
            elif len(relations[RowRef(model, key)].tenants) > 1:
                self.skipped["their object lies in several tenants"] += 1
            else:
                importable.append(key)
        return importable


def _model_level_rule(table: SourceTable, grant: _Grant) -> RuleBatch:
    rule = RoleAccess(
        action=grant.permission.action,
        target_kind=ON_MODEL,
        target_type_id=content_type_id(grant.permission.config.model),
        **_accessor_columns(table, grant),
    )
    return RuleBatch(rule, [None])


def _accessor_columns(table: SourceTable, grant: _Grant) -> dict[str, object]:
    column = "user_id" if table.holder_is_user else "auth_group_id"
    return {column: grant.holder_key}
