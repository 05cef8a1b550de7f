"""Works out what each kind of write would do, and passes that to the escalation check.

Each ``authorize_*`` function is called before its write, in the same transaction, and raises if
``by`` may not make it. A write with no ``by`` is trusted.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from copy import copy
from datetime import datetime
from typing import NamedTuple, TypeGuard, TypeVar

from django.db.models import Field, Q

from goiter_authz._core.constants import Accessor
from goiter_authz._core.keys import RowRef
from goiter_authz._core.rule import Principal, Rule
from goiter_authz._core.user_model import user_model, user_relation
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._engine.membership_filters import members_of_group
from goiter_authz._languages.rule_terms import check_time
from goiter_authz._writes.delegation.conferred_rules import (
    InheritedRules,
    actions_of_role,
    expiring_by,
    objects_in_group,
    rules_holding_role,
)
from goiter_authz._writes.delegation.dependents import (
    require_may_delete_cascade,
    require_unused_by_rule_files,
)
from goiter_authz._writes.delegation.escalation import Effects, require_no_escalation
from goiter_authz._writes.delegation.rules_of_rows import (
    has_missing_model,
    person_named_by,
    readable_rules,
    rules_of,
)
from goiter_authz._writes.delegation.seat_effects import (
    seat_rules_for_new_name,
    seat_rules_holding_role,
)
from goiter_authz._writes.delegation.strangers import require_no_strangers
from goiter_authz._writes.validation.groups_and_roles import clean_group_or_role
from goiter_authz._writes.validation.links import LinkKeys, end_keys, require_both_ends
from goiter_authz._writes.validation.memberships import fetch_groups_of
from goiter_authz._writes.validation.rules import validate_rule_values
from goiter_authz._writes.validation.tenants import fetch_stored
from goiter_authz.models import Group, GroupMember, Role, RoleAccess
from goiter_authz.models._base import NamedRow, PolicyRow
from goiter_authz.models._group import GroupLink
from goiter_authz.models._link import Link
from goiter_authz.models._references import unfiltered
from goiter_authz.models._role_access import ALLOW

_Row = TypeVar("_Row", bound=PolicyRow)
_GroupOrRole = TypeVar("_GroupOrRole", bound=NamedRow)


class _ConferredRules(NamedTuple):
    """What comes with a place in a group."""

    on_objects: list[Rule]  # they benefit, or bar, whomever they name
    for_people: list[Rule]  # they benefit, or bar, the members


def _must_be_checked(by: Accessor | None) -> TypeGuard[Accessor]:
    """False for a trusted write, and for a superuser."""
    return by is not None and not AccessorContext(by).forced_decision


def _denies(rules: Iterable[Rule]) -> list[Rule]:
    """Of the rules that go with a membership, link, group or role, only the denies are checked.

    Whoever manages a group or role may take allows away with it, whoever granted them.
    """
    return [rule for rule in rules if rule.deny]


def authorize_rules(
    by: Accessor | None, *, added: Sequence[RoleAccess], removed: Sequence[RoleAccess]
) -> None:
    if not _must_be_checked(by):
        return
    effects = Effects()
    new_rules = rules_of(added)
    effects.add(new_rules)
    effects.remove(readable_rules(removed))
    if any(has_missing_model(row) for row in removed):
        effects.touched.append(None)  # no decision reads such a rule, and it is ROOT's to clear
    require_no_escalation(by, effects)
    require_no_strangers(by, [(rule.accessor, rule.scope) for rule in new_rules])


def authorize_members(
    by: Accessor | None, *, added: Sequence[GroupMember], removed: Sequence[GroupMember]
) -> None:
    """Adding a member is checked as every grant that it confers, until the membership expires."""
    if not _must_be_checked(by):
        return
    groups = fetch_groups_of([*added, *removed])
    effects = Effects(touched=[group._scope_ref for group in groups.values()])
    # Or an actor could gain access to any object by putting it in a group of their own.
    effects.touched.extend(_objects_among(added))

    joining: dict[tuple[int, datetime | None], list[GroupMember]] = defaultdict(list)
    for row in added:
        joining[row.group_id, row.expires_at].append(row)
    for (group_id, expires_at), rows in joining.items():
        check_time("expires_at", expires_at)
        on_objects, for_people = _rules_of_members(group_id, rows)
        effects.add(expiring_by(on_objects, expires_at))
        effects.join(_people_among(rows), expiring_by(for_people, expires_at))

    leaving: dict[int, list[GroupMember]] = defaultdict(list)
    for row in removed:
        leaving[row.group_id].append(row)
    for group_id, rows in leaving.items():
        on_objects, for_people = _rules_of_members(group_id, rows)
        effects.remove(_denies(on_objects))
        effects.leave(_people_among(rows), _denies(for_people))
    require_no_escalation(by, effects)

    newcomers = []
    for row in added:
        for person in _people_among([row]):
            newcomers.append((person, groups[row.group_id]._scope_ref))
    require_no_strangers(by, newcomers)


def _people_among(memberships: Iterable[GroupMember]) -> list[Principal]:
    people = [person_named_by(membership) for membership in memberships]
    return [person for person in people if person is not None]


def _objects_among(memberships: Iterable[GroupMember]) -> list[RowRef]:
    refs = [row._object_ref for row in memberships if not has_missing_model(row)]
    return [ref for ref in refs if ref is not None]


def _rules_of_members(group_id: int, memberships: Sequence[GroupMember]) -> _ConferredRules:
    """The rules that these members get from being in the group."""
    inherited = InheritedRules(group_id)
    objects = _objects_among(memberships)
    on_objects = inherited.for_objects(objects)
    if not _people_among(memberships):
        return _ConferredRules(on_objects, for_people=[])

    is_member = Q(pk__in=[row.user_id for row in memberships if row.user_id is not None])
    if user_relation("groups"):
        is_member |= Q(groups__in=[row.auth_group_id for row in memberships if row.auth_group_id])
    users = unfiltered(user_model()).filter(is_member)
    return _ConferredRules(on_objects, inherited.for_users(users))


def authorize_link(by: Accessor | None, link_model: type[Link], keys: LinkKeys) -> None:
    """Adding a parent or an included role is checked as every grant that it confers."""
    if not _must_be_checked(by):
        return
    if issubclass(link_model, GroupLink):
        child, parent = _fetch_ends(Group, keys)
        objects, rules = _objects_and_inherited_rules(child, parent)
        # The child's objects join the parent, just as if they were put in it.
        effects = Effects(touched=[child._scope_ref, parent._scope_ref, *objects])
        effects.add(rules.on_objects)
        effects.join([Principal("group", child.pk)], rules.for_people)
    else:
        role, included = _fetch_ends(Role, keys)
        require_unused_by_rule_files(by, role)
        effects = Effects(touched=[role._scope_ref])
        effects.add(rules_holding_role(role.pk, actions_of_role(included.pk)))
        effects.add(seat_rules_holding_role(role.pk, actions_of_role(included.pk)))
    require_no_escalation(by, effects)


def authorize_unlink(by: Accessor | None, link_model: type[Link], keys: LinkKeys) -> None:
    """Removing a link lifts the denies that came through it."""
    if not _must_be_checked(by):
        return
    if issubclass(link_model, GroupLink):
        child, parent = _fetch_ends(Group, keys)
        effects = _effects_of_leaving(child, parent)
    else:
        role, included = _fetch_ends(Role, keys)
        require_unused_by_rule_files(by, role)
        effects = _effects_of_dropping(role, included)
    require_no_escalation(by, effects)


def _effects_of_leaving(group: Group, source: Group) -> Effects:
    """The members of ``group`` stop being in ``source``."""
    _objects, rules = _objects_and_inherited_rules(group, source)
    effects = Effects(touched=[group._scope_ref])
    effects.remove(_denies(rules.on_objects))
    effects.leave([Principal("group", group.pk)], _denies(rules.for_people))
    return effects


def _effects_of_dropping(role: NamedRow, source: NamedRow) -> Effects:
    """``role`` stops holding the actions of ``source``."""
    effects = Effects(touched=[role._scope_ref])
    effects.remove(_denies(rules_holding_role(role.pk, actions_of_role(source.pk))))
    return effects


def _fetch_ends(model: type[_GroupOrRole], keys: LinkKeys) -> tuple[_GroupOrRole, _GroupOrRole]:
    require_both_ends([keys])
    rows = fetch_stored(model, keys)
    start_key, end_key = keys
    return rows[start_key], rows[end_key]


def _objects_and_inherited_rules(
    group: Group, source: Group
) -> tuple[list[RowRef], _ConferredRules]:
    """The objects in ``group``, and the rules that its members get from being in ``source``."""
    inherited = InheritedRules(source.pk)
    objects = objects_in_group(group.pk)
    users = unfiltered(user_model()).filter(members_of_group(group, user_model(), True))
    on_objects = inherited.on_groups() + inherited.for_objects(objects)
    return objects, _ConferredRules(on_objects, inherited.for_users(users))


def authorize_save(
    by: Accessor | None, row: PolicyRow, update_fields: Collection[str] | None
) -> None:
    """Changing a rule, membership or link is checked as removing it and adding the new one."""
    if not _must_be_checked(by):
        return
    if isinstance(row, RoleAccess):
        _authorize_rule_save(by, *_before_and_after(row, update_fields))
    elif isinstance(row, GroupMember):
        old_membership, membership = _before_and_after(row, update_fields)
        removed = [old_membership] if old_membership else []
        authorize_members(by, added=[membership], removed=removed)
    elif isinstance(row, Link):
        old_link, link = _before_and_after(row, update_fields)
        authorize_link(by, type(link), end_keys(link))
        if old_link is not None:
            authorize_delete(by, old_link)
    else:
        assert isinstance(row, NamedRow)
        _authorize_group_or_role_save(by, *_before_and_after(row, update_fields))


def _before_and_after(row: _Row, update_fields: Collection[str] | None) -> tuple[_Row | None, _Row]:
    """The row as it is stored, if it is, and as the save would leave it."""
    before: _Row | None = None
    if row.pk:
        before = unfiltered(type(row)).filter(pk=row.pk).first()
    if before is None or update_fields is None:
        return before, row
    after = copy(before)
    for name in update_fields:
        field = row._meta.get_field(name)
        assert isinstance(field, Field)
        setattr(after, field.attname, getattr(row, field.attname))
    return before, after


def _authorize_rule_save(by: Accessor, before: RoleAccess | None, after: RoleAccess) -> None:
    validate_rule_values(after)
    if before is None:
        authorize_rules(by, added=[after], removed=[])
    elif before._digest() != after._digest():
        authorize_rules(by, added=[after], removed=[before])
    else:
        # Only the description changes. That gives nothing, so it needs only manage_access,
        # which is also what removing an allow needs.
        as_allow = copy(before)
        as_allow.effect = ALLOW
        authorize_rules(by, added=[], removed=[as_allow])


def _authorize_group_or_role_save(by: Accessor, before: NamedRow | None, after: NamedRow) -> None:
    """Editing a role's actions is checked as a change to every rule that holds the role."""
    clean_group_or_role(after)
    versions = [after] if before is None else [after, before]
    effects = Effects(touched=[version._scope_ref for version in versions])
    if isinstance(after, Role) and isinstance(before, Role):
        gained_actions = set(after.actions) - set(before.actions)
        lost_actions = set(before.actions) - set(after.actions)
        effects.add(rules_holding_role(after.pk, gained_actions))
        effects.remove(_denies(rules_holding_role(after.pk, lost_actions)))
        effects.add(seat_rules_holding_role(after.pk, gained_actions))
    if isinstance(after, Role):
        effects.add(seat_rules_for_new_name(before if isinstance(before, Role) else None, after))
    require_no_escalation(by, effects)

    # A rule file depends on a group's name, but on everything about a role.
    has_new_name = before is None or before.name != after.name
    if has_new_name or isinstance(after, Role):
        for version in versions:
            require_unused_by_rule_files(by, version)


def authorize_delete(by: Accessor | None, instance: PolicyRow) -> None:
    """The stored row is what is checked, whatever has been changed on the instance."""
    if not _must_be_checked(by):
        return
    row = unfiltered(type(instance)).filter(pk=instance.pk).first()
    if isinstance(row, RoleAccess):
        authorize_rules(by, added=[], removed=[row])
    elif isinstance(row, GroupMember):
        authorize_members(by, added=[], removed=[row])
    elif isinstance(row, Link):
        authorize_unlink(by, type(row), end_keys(row))
    elif isinstance(row, NamedRow):
        _authorize_group_or_role_delete(by, row)


def _authorize_group_or_role_delete(by: Accessor, row: NamedRow) -> None:
    """Deleting a group or role lifts the denies that came through it."""
    if isinstance(row, Group):
        effects = _effects_of_leaving(row, source=row)
    else:
        assert isinstance(row, Role)
        effects = _effects_of_dropping(row, source=row)
        effects.add(seat_rules_for_new_name(row, None))
    require_no_escalation(by, effects)
    require_unused_by_rule_files(by, row)
    require_may_delete_cascade(by, row)
