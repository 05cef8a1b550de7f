"""Keeps the rules of a store's files with the users, groups and roles that they were written for.

A file can refer to these only by name. So a rename must not shed a deny, or pick up an allow.
"""

from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

from django.apps import apps
from django.contrib.auth.models import Group as AuthGroup
from django.db.models import Model, signals
from django.utils.translation import gettext as _

from goiter_authz._core.constants import OMITTED
from goiter_authz._core.exceptions import NameInUse
from goiter_authz._core.keys import RowRef
from goiter_authz._core.policy_warnings import warn
from goiter_authz._core.user_model import user_model
from goiter_authz._core.wording import quoted
from goiter_authz._engine.rules.rule_stores import configured_stores
from goiter_authz._engine.snapshot.reader import Snapshot
from goiter_authz._languages.files.document import RuleSpec
from goiter_authz._languages.files.name_syntax import Name
from goiter_authz.models import Group, Role
from goiter_authz.models._base import NamedRow
from goiter_authz.models._references import policy_database, unfiltered


class NamedTable(NamedTuple):
    """A model whose rows a file can name."""

    kind: str  # as in a Name
    model: type[Model]
    name_field: str

    @property
    def is_scoped(self) -> bool:
        return issubclass(self.model, NamedRow)


def named_tables() -> list[NamedTable]:
    return [
        NamedTable("user", user_model(), getattr(user_model(), "USERNAME_FIELD", "username")),
        NamedTable("auth_group", AuthGroup, "name"),
        NamedTable("group", Group, "name"),
        NamedTable("role", Role, "name"),
    ]


def named_table_of(model: type[Model]) -> NamedTable:
    return next(table for table in named_tables() if issubclass(model, table.model))


def names_in_files(table: NamedTable) -> set[str]:
    return {name.name for _spec, name in _mentions(table)}


def _mentions(table: NamedTable) -> Iterator[tuple[RuleSpec, Name]]:
    for cached_store in configured_stores().others:
        for document in cached_store.policy().documents:
            for spec in document.rules:
                for name in (spec.accessor, spec.group, spec.role):
                    if name is not None and name.kind == table.kind:
                        yield spec, name


def rules_for_name(table: NamedTable, name: str | None, scope: RowRef | None) -> set[RuleSpec]:
    """The rules that could mean a row of this name and scope.

    The name is blanked in them, so that two names that have the same rules give equal sets.
    """
    rules = set()
    for spec, mention in _mentions(table):
        if mention.name != name or not _could_mean_scope(spec, mention, scope):
            continue
        blanked: dict[str, Any] = {"where": "", "description": ""}
        for part in ("accessor", "group", "role"):
            if getattr(spec, part) == mention:
                blanked[part] = mention._replace(name="")
        rules.add(spec._replace(**blanked))
    return rules


def _could_mean_scope(spec: RuleSpec, mention: Name, scope: RowRef | None) -> bool:
    if mention.scope is not OMITTED:
        return mention.scope == scope
    if scope is None:
        return True  # a bare name is looked for at ROOT first
    # After that, it is looked for in the rule's scope and tenant, however the rule gets those.
    candidates = [spec.scope, spec.obj, spec.accessor.scope, spec.group and spec.group.scope]
    places = [place for place in candidates if isinstance(place, RowRef)]
    relations = Snapshot(fresh=True).relations_at(places)
    return any(scope in each.scopes for each in relations.values())


def check_rename(
    table: NamedTable,
    old_name: str | None,
    new_name: str | None,
    scope: RowRef | None = None,
    *,
    may_gain_allows: bool = False,
) -> None:
    """Raise NameInUse if the files would treat the row better. None is a name that is in none."""
    old_rules = rules_for_name(table, old_name, scope)
    new_rules = rules_for_name(table, new_name, scope)
    lost = old_rules - new_rules
    if any(rule.deny for rule in lost):
        # Whoever is shown this has not typed the old name, and may not be allowed to read it.
        text = _(
            "A rule file uses the name of this %(model)s, which therefore cannot be renamed. The "
            "file must be changed first."
        )
        raise NameInUse(text % {"model": table.model._meta.verbose_name})
    if not may_gain_allows and any(not rule.deny for rule in new_rules - old_rules):
        raise name_in_use(table, new_name)
    if lost and not table.is_scoped:
        _warn_of_vacant_name(table, old_name)


def name_in_use(table: NamedTable, name: str | None) -> NameInUse:
    text = _(
        "A rule file uses the name %(name)s, so no %(model)s can take it or give it up. The file "
        "must be changed first."
    )
    return NameInUse(text % {"name": quoted(name), "model": table.model._meta.verbose_name})


def _warn_of_vacant_name(table: NamedTable, name: str | None) -> None:
    warn(
        f"A rule file still allows the {table.kind} {quoted(name)}, and whoever takes that name "
        "next gets those rules. Remove them from the file."
    )


def check_renamed_group_or_role(previous: NamedRow, row: NamedRow) -> None:
    """Call it in the transaction that changes a row, before or after the write."""
    if previous.name == row.name:
        return
    table = named_table_of(type(row))
    # Delegation refuses managers every name that a file uses, so this is trusted code's doing.
    check_rename(table, previous.name, row.name, row._scope_ref, may_gain_allows=True)
    _require_no_captured_deny(table, row)

    # It is no longer the row that a load made under this name, and no load may take it for that.
    if previous.source or row.source:
        row.source = ""
        unfiltered(type(row)).filter(pk=row.pk).update(source="")


def _require_no_captured_deny(table: NamedTable, row: NamedRow) -> None:
    """A bare name means the outermost row that has it, so a namesake could draw a deny away."""
    denies = {rule for rule in rules_for_name(table, row.name, row._scope_ref) if rule.deny}
    if not denies:
        return
    for namesake in unfiltered(table.model).filter(name=row.name).exclude(pk=row.pk):
        if denies & rules_for_name(table, row.name, namesake._scope_ref):
            raise name_in_use(table, row.name)


# Users and auth.Groups are the host's models, so only signals tell of their saves and deletes.


def connect_file_name_receivers() -> None:
    for model in apps.get_models():
        if issubclass(model, (user_model(), AuthGroup)):
            signals.pre_save.connect(_before_save, model)
            signals.pre_delete.connect(_before_delete, model)


def _before_save(
    sender: type[Model],
    instance: Model,
    raw: bool,
    using: str,
    update_fields: Collection[str] | None,
    **kwargs: Any,
) -> None:
    table = named_table_of(sender)
    if raw or instance.pk is None or using != policy_database():
        return
    if update_fields is not None and table.name_field not in update_fields:
        return
    if not names_in_files(table):
        return

    stored = unfiltered(table.model).filter(pk=instance.pk)
    new_name = getattr(instance, table.name_field)
    for old_name in stored.values_list(table.name_field, flat=True):
        if hasattr(new_name, "resolve_expression"):
            new_name = stored.values_list(new_name, flat=True).get()
        new_name = sender._meta.get_field(table.name_field).to_python(new_name)  # type: ignore[union-attr]
        if str(old_name) != str(new_name):
            check_rename(table, str(old_name), str(new_name))


def _before_delete(sender: type[Model], instance: Model, using: str, **kwargs: Any) -> None:
    if using != policy_database():
        return
    table = named_table_of(sender)
    if not names_in_files(table):
        return
    name = str(getattr(instance, table.name_field))
    if any(not rule.deny for rule in rules_for_name(table, name, None)):
        _warn_of_vacant_name(table, name)
