"""Stores the roles and groups of rule files, with their links and members.

Specs travel as ``(source, spec)`` pairs. The source is what marks the rows that the spec makes.
"""

from collections.abc import Hashable, Sequence

from goiter_authz._core.batches import batches
from goiter_authz._core.keys import RowRef
from goiter_authz._engine.rules.name_lookup import NameLookup
from goiter_authz._engine.snapshot.reader import Snapshot
from goiter_authz._languages.files.document import GroupSpec, RoleSpec
from goiter_authz._languages.files.name_syntax import Name
from goiter_authz._maintenance.load_state import LoadState
from goiter_authz._writes.memberships import membership_identity
from goiter_authz._writes.validation.links import validate_links
from goiter_authz._writes.validation.memberships import validate_memberships
from goiter_authz._writes.validation.tenants import LockedRows
from goiter_authz.models import Group, GroupMember, Role
from goiter_authz.models._base import NamedRow
from goiter_authz.models._group import GroupLink
from goiter_authz.models._link import Link
from goiter_authz.models._references import reference_columns, unfiltered
from goiter_authz.models._role import RoleLink

_SourcedSpec = tuple[str, RoleSpec | GroupSpec]
_LinkEnds = tuple[int, int]


def load_groups_and_roles(
    state: LoadState,
    roles: Sequence[tuple[str, RoleSpec]],
    groups: Sequence[tuple[str, GroupSpec]],
) -> None:
    # All the rows come first, so that a link can name a role or group of any of the files.
    _store_definitions(state, Role, roles)
    _store_definitions(state, Group, groups)

    names: list[Name] = []
    all_specs: list[_SourcedSpec] = [*roles, *groups]
    for _, spec in all_specs:
        names += [spec.name, *spec.links]
    for _, group in groups:
        names += [member for member, _ in group.members if isinstance(member, Name)]
    lookup = NameLookup(Snapshot(fresh=True), names, state.defined_at)

    _store_links(state, RoleLink, roles, lookup)
    _store_links(state, GroupLink, groups, lookup)
    _store_memberships(state, groups, lookup)


def _store_definitions(
    state: LoadState, table: type[NamedRow], specs: Sequence[_SourcedSpec]
) -> None:
    """Create the roles or groups that are missing, and update those that differ."""
    entries = _first_definitions(state, specs)

    stored_rows = {}
    for names in batches(list({spec.name.name for _, spec in specs})):
        for stored in unfiltered(table).filter(name__in=names):
            stored_rows[stored.name, stored.scope_type_id, stored.scope_id] = stored

    new_rows = []
    for source, spec in state.keep_valid(entries, _lock_scopes):
        draft = table(name=spec.name.name, source=source)
        draft._scope_ref = _scope_of(spec)
        stored = stored_rows.get((draft.name, draft.scope_type_id, draft.scope_id))
        if stored is None:
            _apply_spec(draft, spec)
            new_rows.append(draft)
            continue
        state.adoption.note_definition(stored, spec.where, source)
        state.follow_move(stored, source)
        has_changed = _apply_spec(stored, spec)
        if has_changed:
            state.problems.attempt(spec.where, stored.save)
            state.ledger.record_changed(stored)
            state.adoption.note_written([stored])
        else:
            state.ledger.mark_in_files(stored)
    state.create(table, new_rows)


def _first_definitions(
    state: LoadState, specs: Sequence[_SourcedSpec]
) -> list[tuple[str, _SourcedSpec]]:
    """The first spec of each name, with its ``where``. Any further one is a problem."""
    entries = []
    for source, spec in specs:
        if spec.name in state.defined_at:
            state.problems.add(spec.where, f"It is also defined at {state.defined_at[spec.name]}.")
        else:
            state.defined_at[spec.name] = spec.where
            entries.append((spec.where, (source, spec)))
    return entries


def _scope_of(spec: RoleSpec | GroupSpec) -> RowRef | None:
    scope = spec.name.scope
    return scope if isinstance(scope, RowRef) else None


def _lock_scopes(specs: list[_SourcedSpec]) -> None:
    """Hold the scopes against deletion. Raises PolicyError if one does not exist."""
    LockedRows(_scope_of(spec) for _, spec in specs)


def _apply_spec(row: NamedRow, spec: RoleSpec | GroupSpec) -> bool:
    """Set a role's actions or a group's metadata. Return whether that changed the row."""
    if isinstance(spec, GroupSpec):
        field_name, value = "metadata", spec.metadata
    else:
        field_name, value = "actions", spec.content
    if value is None or getattr(row, field_name) == value:
        return False
    setattr(row, field_name, value)
    return True


def _store_links(
    state: LoadState, table: type[Link], specs: Sequence[_SourcedSpec], lookup: NameLookup
) -> None:
    """Add the missing links from groups to their parents, or from roles to those they include."""
    from_field, to_field = table.ends
    from_column = f"{from_field}_id"
    to_column = f"{to_field}_id"

    missing = _links_in_files(state, specs, lookup)
    for from_keys in batches(list({from_key for from_key, _ in missing})):
        for stored in unfiltered(table).filter(**{f"{from_field}__in": from_keys}):
            stored_ends = (getattr(stored, from_column), getattr(stored, to_column))
            if stored_ends in missing:
                source, _ = missing.pop(stored_ends)
                state.follow_move(stored, source)
                state.ledger.mark_in_files(stored)

    def create(links: list[_LinkEnds]) -> None:
        rows = []
        for from_key, to_key in links:
            source, _ = missing[from_key, to_key]
            rows.append(table(source=source, **{from_column: from_key, to_column: to_key}))
        state.create(table, rows)

    # Links are created as soon as they pass, so that later ones are checked for cycles with them.
    def validate_and_create(links: list[_LinkEnds]) -> None:
        validate_links(table, links)
        create(links)

    entries = [(spec.where, ends) for ends, (_, spec) in missing.items() if not spec.verbatim]
    state.keep_valid(entries, validate_and_create)
    # These come last, or a cycle among them would be blamed on the others.
    create([ends for ends, (_, spec) in missing.items() if spec.verbatim])


def _links_in_files(
    state: LoadState, specs: Sequence[_SourcedSpec], lookup: NameLookup
) -> dict[_LinkEnds, _SourcedSpec]:
    """Each link that the files ask for, with the spec that asks."""
    links = {}
    for source, spec in specs:
        for linked_name in spec.links:
            start = state.problems.attempt(spec.where, lookup.find, spec.name, spec.name.scope)
            end = state.problems.attempt(spec.where, lookup.find, linked_name, spec.name.scope)
            if start is not None and end is not None:
                links[int(start.key), int(end.key)] = (source, spec)
    return links


def _store_memberships(
    state: LoadState, groups: Sequence[tuple[str, GroupSpec]], lookup: NameLookup
) -> None:
    """Add the missing members, and update the expiry of those that are there."""
    missing = _memberships_in_files(state, groups, lookup)
    for group_keys in batches(list({draft.group_id for _, draft in missing.values()})):
        for stored in unfiltered(GroupMember).filter(group__in=group_keys):
            entry = missing.pop(membership_identity(stored), None)
            if entry is None:
                continue
            spec, draft = entry
            state.follow_move(stored, draft.source)
            if stored.expires_at == draft.expires_at:
                state.ledger.mark_in_files(stored)
            else:
                stored.expires_at = draft.expires_at
                state.problems.attempt(spec.where, stored.save)
                state.ledger.record_changed(stored)
                state.adoption.note_written([stored])
    entries = [(spec.where, (spec, draft)) for spec, draft in missing.values()]
    valid = state.keep_valid(entries, _check_memberships)
    state.create(GroupMember, [draft for _, draft in valid])


def _check_memberships(memberships: list[tuple[GroupSpec, GroupMember]]) -> None:
    """The members of a verbatim group need only exist."""
    validate_memberships([draft for spec, draft in memberships if not spec.verbatim])
    LockedRows(draft._object_ref for spec, draft in memberships if spec.verbatim)


def _memberships_in_files(
    state: LoadState, groups: Sequence[tuple[str, GroupSpec]], lookup: NameLookup
) -> dict[Hashable, tuple[GroupSpec, GroupMember]]:
    """The group's spec and an unsaved row for each membership, by the membership's identity."""
    memberships: dict[Hashable, tuple[GroupSpec, GroupMember]] = {}
    for source, spec in groups:
        group = state.problems.attempt(spec.where, lookup.find, spec.name)
        if group is None:
            continue
        for member, expires_at in spec.members:
            columns = state.problems.attempt(spec.where, _member_columns, member, lookup)
            if columns is None:
                continue
            draft = GroupMember(group_id=group.key, expires_at=expires_at, source=source, **columns)
            memberships[membership_identity(draft)] = (spec, draft)
    return memberships


def _member_columns(member: Name | RowRef, lookup: NameLookup) -> dict[str, object]:
    if isinstance(member, RowRef):
        return dict(reference_columns("object", member))
    return {f"{member.kind}_id": lookup.find(member).key}
