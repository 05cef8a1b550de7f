"""Writes with ``by=``: each is turned into its effects, and those are judged before it is made."""

from collections.abc import Collection, Sequence
from copy import copy
from typing import Any

from django.db.models import Model, ProtectedError, Q, RestrictedError
from django.db.models.deletion import Collector
from django.utils.translation import gettext as _

from goiter_authz._core.actions import DELETE, MANAGE_ACCESS
from goiter_authz._core.exceptions import NotDelegable, PolicyError
from goiter_authz._core.user_model import user_model, user_relation
from goiter_authz._core.wording import display_name
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._engine.api import can_each
from goiter_authz._engine.membership_filters import members_of_group
from goiter_authz._engine.refusals import announce_refusal
from goiter_authz._engine.rules.rule_stores import names_used_by_stores
from goiter_authz._engine.snapshot.reader import Snapshot
from goiter_authz._languages.rule_terms import check_time
from goiter_authz._sql.stored_rules import rules_from_rows
from goiter_authz._writes.delegation.conferred_rules import (
    InheritedRules,
    actions_of,
    objects_under,
    roles_around,
    until,
    with_actions,
)
from goiter_authz._writes.delegation.escalation import Effects, require_no_escalation
from goiter_authz._writes.validation.groups_and_roles import clean_group_or_role
from goiter_authz._writes.validation.rules import validate_rule_values
from goiter_authz._writes.validation.tenants import fetch_stored
from goiter_authz.models import Group, GroupMember, Role, RoleAccess
from goiter_authz.models._base import Link, NamedRow, PolicyRow
from goiter_authz.models._group import GroupLink
from goiter_authz.models._references import policy_database, unfiltered


def _is_trusted(by: object) -> bool:
    return by is None or bool(AccessorContext(by).forced_decision)


def _denies(rules: Sequence[Any]) -> list[Any]:
    """Whoever manages a group or role may take allows away with it, whosever they are."""
    return [rule for rule in rules if rule.deny]


def authorize_rules(by: object, added: Sequence[RoleAccess], removed: Sequence[RoleAccess]) -> None:
    if not _is_trusted(by):
        require_no_escalation(
            by,
            Effects(
                [],
                rules_from_rows(Snapshot().sql(), added),
                rules_from_rows(Snapshot().sql(), removed),
            ),
        )


def authorize_members(
    by: object, added: Sequence[GroupMember], removed: Sequence[GroupMember]
) -> None:
    if _is_trusted(by):
        return
    effects, groups = Effects(), fetch_stored(Group, [row.group_id for row in (*added, *removed)])
    effects.places += [group._scope_ref for group in groups.values()]
    effects.places += [ref for row in added if (ref := row._object_ref)]
    for key, end in {(row.group_id, row.expires_at) for row in added}:
        check_time("expires_at", end)
        alike = [row for row in added if (row.group_id, row.expires_at) == (key, end)]
        effects.added += until(_conferred(key, alike), end)
    for key in {row.group_id for row in removed}:
        effects.removed += _denies(_conferred(key, [r for r in removed if r.group_id == key]))
    require_no_escalation(by, effects)


def _conferred(group: int, rows: Sequence[GroupMember]) -> list[Any]:
    through, objects = InheritedRules(group), [ref for row in rows if (ref := row._object_ref)]
    people = Q(pk__in=[row.user_id for row in rows if row.user_id is not None])
    if user_relation("groups"):
        people |= Q(groups__in=[row.auth_group_id for row in rows if row.auth_group_id])
    found = through.for_objects(objects)
    if len(objects) < len(rows):
        found += through.for_people(unfiltered(user_model()).filter(people))
    return found


def _under(child: Group, parent: int) -> tuple[list[Any], list[Any]]:
    """The objects of a group, and the rules that it gets from another."""
    through, objects = InheritedRules(parent), objects_under(child.pk)
    people = unfiltered(user_model()).filter(members_of_group(child, user_model(), True))
    return objects, through.for_people(people) + through.on_groups() + through.for_objects(objects)


def authorize_link(by: object, link: type[Link], pair: tuple[int, int], *, linked: bool) -> None:
    if _is_trusted(by):
        return
    ends: Any = fetch_stored(Group if link is GroupLink else Role, pair)
    start, end = (ends[key] for key in pair)
    effects = Effects([start._scope_ref])
    if link is GroupLink:
        objects, found = _under(start, end.pk)
        effects.places += [end._scope_ref, *objects] if linked else []
    else:
        _require_unnamed(by, start)
        found = with_actions(start.pk, actions_of(end.pk))
    effects.added, effects.removed = (found, []) if linked else ([], _denies(found))
    require_no_escalation(by, effects)


def _require_unnamed(by: object, thing: NamedRow) -> None:
    """A store's files find groups and roles by name, and their rules are not the actor's."""
    names = {thing.name}
    if isinstance(thing, Role) and thing.pk:
        names |= {role.name for role in fetch_stored(Role, roles_around(thing.pk)).values()}
    if not names.isdisjoint(names_used_by_stores(str(thing._meta.model_name))):
        announce_refusal(by, MANAGE_ACCESS, thing)
        raise NotDelegable(
            _("A rule file uses %s, so only a superuser may do this.") % display_name(thing)
        )


def _as_saved(row: Any, before: Any, update_fields: Collection[str] | None) -> Any:
    if before is None or update_fields is None:
        return row
    saved = copy(before)
    for field in map(row._meta.get_field, update_fields):
        setattr(saved, field.attname, getattr(row, field.attname))
    return saved


def authorize_save(by: object, row: PolicyRow, update_fields: Collection[str] | None) -> None:
    if _is_trusted(by):
        return
    before: Any = unfiltered(type(row)).filter(pk=row.pk).first() if row.pk else None
    after = _as_saved(row, before, update_fields)
    if isinstance(after, RoleAccess):
        validate_rule_values(after)
        if before and before._digest() == after._digest():
            # Only its description changes, which takes what removing an allow takes.
            before = copy(before)
            before.effect = "allow"
            authorize_rules(by, [], [before])
        else:
            authorize_rules(by, [after], [before] if before else [])
    elif isinstance(after, GroupMember):
        authorize_members(by, [after], [before] if before else [])
    elif isinstance(after, Link):
        authorize_link(by, type(after), _pair(after), linked=True)
        if before:
            authorize_delete(by, before)
    else:
        _check_named(by, after, before)


def _pair(link: Link) -> tuple[int, int]:
    return getattr(link, f"{link.ends[0]}_id"), getattr(link, f"{link.ends[1]}_id")


def _check_named(by: object, after: NamedRow, before: Any) -> None:
    clean_group_or_role(after)
    effects = Effects([each._scope_ref for each in (after, before) if each])
    if isinstance(after, Role) and before:
        new, old = set(after.actions), set(before.actions)
        effects.added = with_actions(after.pk, new - old)
        effects.removed = _denies(with_actions(after.pk, old - new))
    require_no_escalation(by, effects)
    if before is None or before.name != after.name or isinstance(after, Role):
        for each in filter(None, (after, before)):
            _require_unnamed(by, each)


def authorize_delete(by: object, instance: PolicyRow) -> None:
    if _is_trusted(by):
        return
    row = unfiltered(type(instance)).filter(pk=instance.pk).first()
    if isinstance(row, RoleAccess):
        authorize_rules(by, [], [row])
    elif isinstance(row, GroupMember):
        authorize_members(by, [], [row])
    elif isinstance(row, Link):
        authorize_link(by, type(row), _pair(row), linked=False)
    elif isinstance(row, NamedRow):
        if isinstance(row, Group):
            found = _under(row, row.pk)[1]
        else:
            found = with_actions(row.pk, actions_of(row.pk))
        require_no_escalation(by, Effects([row._scope_ref], [], _denies(found)))
        _require_unnamed(by, row)
        _require_cascade(by, row)


def _require_cascade(by: Any, row: NamedRow) -> None:
    """A host's rows may point at a group, and would go with it."""
    collector = Collector(using=policy_database())
    try:
        collector.collect([row])
    except (ProtectedError, RestrictedError):
        raise PolicyError(_("Other objects still need %s.") % display_name(row)) from None
    doomed: list[Model] = [each for found in collector.data.values() for each in found]
    doomed += [each for found in collector.fast_deletes for each in found]
    hosts = [e for e in doomed if not isinstance(e, PolicyRow) and not e._meta.auto_created]
    if not all(can_each(by, DELETE, hosts)):
        announce_refusal(by, DELETE, row)
        raise NotDelegable(
            _("Objects that you may not delete would go with %s.") % display_name(row)
        )
