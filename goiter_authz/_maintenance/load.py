"""Loads rule files into the tables: all of them or nothing, and twice as once."""

import hashlib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from django.conf import settings
from django.db import transaction

from goiter_authz._core.batches import BATCH_SIZE, batches
from goiter_authz._core.exceptions import PolicyError
from goiter_authz._core.keys import RowRef
from goiter_authz._engine.rules.file_rules import FileRuleResolver
from goiter_authz._engine.rules.name_lookup import NameLookup
from goiter_authz._engine.snapshot.reader import Snapshot
from goiter_authz._languages.files import name_syntax as names
from goiter_authz._languages.files.name_syntax import Name
from goiter_authz._languages.files.problems import Problems
from goiter_authz._languages.files.rule_file_parser import Document, NamedSpec
from goiter_authz._maintenance.prune import Change, Ledger, prune
from goiter_authz._writes.audit import record_changes
from goiter_authz._writes.memberships import membership_identity
from goiter_authz._writes.rule_storage import has_current_digest
from goiter_authz._writes.validation.links import validate_links
from goiter_authz._writes.validation.memberships import validate_memberships
from goiter_authz._writes.validation.rules import RuleReferences
from goiter_authz._writes.validation.tenants import LockedRows
from goiter_authz.models import (
    Group,
    GroupMember,
    Role,
    RoleAccess,
)
from goiter_authz.models._audit_entry import ADDED
from goiter_authz.models._group import GroupLink
from goiter_authz.models._references import policy_database, reference_columns, unfiltered
from goiter_authz.models._role import RoleLink
from goiter_authz.models._write_lock import WriteLock


def source_of(path: str) -> str:
    """What marks a file's rows. It is relative to BASE_DIR, which moves between deployments."""
    full = Path(path).resolve()
    base = Path(getattr(settings, "BASE_DIR", full.anchor)).resolve()
    name = (full.relative_to(base) if full.is_relative_to(base) else full).as_posix()
    digest = hashlib.blake2b(name.encode(errors="replace"), digest_size=16).hexdigest()
    return name if len(name) <= 255 and name.isprintable() else digest


class Report(NamedTuple):
    changes: list[Change]
    stale: int  # rows of earlier loads that the files no longer have, and that are still there


def load(
    documents: Sequence[Document],
    *,
    source: str | None = None,
    folders: Sequence[str] = (),
    pruning: bool = False,
    dry_run: bool = False,
    progress: Callable[[str], None] = lambda text: None,
) -> Report:
    if source is not None:
        source = names.text("A source", source, 255)
    sources = {document.source: source or source_of(document.source) for document in documents}
    with transaction.atomic(using=policy_database()):
        WriteLock.take("load", policy_database())
        loader = _Loader(documents, sources, progress)
        loader.run()
        loader.problems.raise_any()
        within = [f"{source_of(each)}/".removeprefix("./") for each in folders if not source]
        stale = prune(loader.ledger, set(sources.values()), within, delete=pruning)
        transaction.set_rollback(dry_run, using=policy_database())
    return Report(loader.ledger.changes, stale)


class _Loader:
    def __init__(
        self,
        documents: Sequence[Document],
        sources: dict[str, str],
        progress: Callable[[str], None],
    ) -> None:
        self.documents, self.sources, self.progress = documents, sources, progress
        self.problems, self.ledger = Problems(), Ledger()
        self.defined: dict[Name, NamedSpec] = {}

    def run(self) -> None:
        roles, groups = (
            [
                (self.sources[each.source], spec)
                for each in self.documents
                for spec in getattr(each, part)
            ]
            for part in ("roles", "groups")
        )
        self._things(Role, "actions", roles)
        self._things(Group, "metadata", groups)
        wanted = [name for _, spec in roles + groups for name in (spec.name, *spec.links)]
        wanted += [m for _, spec in groups for m, _ in spec.members if isinstance(m, Name)]
        directory = NameLookup(Snapshot(fresh=True), wanted, self.defined)
        self._links(RoleLink, roles, directory)
        self._links(GroupLink, groups, directory)
        self._members(groups, directory)
        for document in self.documents:
            self._rules(document)

    def _checked(
        self, placed: Sequence[tuple[str, Any]], check: Callable[[list[Any]], Any]
    ) -> list[Any]:
        """The items that pass. They are tried together, and halved to find those that do not."""
        items = [item for _, item in placed]
        try:
            check(items)
        except PolicyError as error:
            half = len(placed) // 2
            if half and len(self.problems.found) < 200:
                before = len(self.problems.found)
                items = self._checked(placed[:half], check) + self._checked(placed[half:], check)
                if len(self.problems.found) > before:
                    return items
            self.problems.add(placed[0][0], error)
            return []
        return items

    def _create(self, model: Any, new: list[Any]) -> None:
        unfiltered(model).bulk_create(new, BATCH_SIZE)
        record_changes(ADDED, new)
        self.ledger.added(new)

    def _things(self, model: Any, content: str, specs: list[tuple[str, NamedSpec]]) -> None:
        def make(batch: list[tuple[str, NamedSpec]]) -> None:
            LockedRows(spec.name.scope for _, spec in batch if isinstance(spec.name.scope, RowRef))

        for _, spec in specs:
            if self.defined.setdefault(spec.name, spec) is not spec:
                self.problems.add(
                    spec.where, f"It is also defined at {self.defined[spec.name].where}."
                )
        placed = [
            (spec.where, (source, spec))
            for source, spec in specs
            if self.defined[spec.name] is spec
        ]
        labels = list({spec.name.name for _, spec in specs})
        existing = {
            (each.name, each.scope_type_id, each.scope_id): each
            for batch in batches(labels)
            for each in unfiltered(model).filter(name__in=batch)
        }
        new = []
        for source, spec in self._checked(placed, make):
            thing = model(name=spec.name.name, source=source)
            thing._scope_ref = spec.name.scope
            thing = existing.get((thing.name, thing.scope_type_id, thing.scope_id), thing)
            differs = spec.content is not None and getattr(thing, content) != spec.content
            if differs:
                setattr(thing, content, spec.content)
            if thing.pk is None:
                new.append(thing)
            elif differs:
                thing.save()
                self.ledger.changed(thing)
            else:
                self.ledger.keep(thing)
        self._create(model, new)

    def _links(self, link: Any, specs: list[tuple[str, NamedSpec]], directory: NameLookup) -> None:
        wanted: dict[tuple[Any, ...], tuple[str, str]] = {}
        for source, spec in specs:
            for name in spec.links:
                ends = [
                    self.problems.attempt(spec.where, directory.find, n, spec.name.scope)
                    for n in (spec.name, name)
                ]
                if all(ends):
                    wanted[tuple(end.key for end in ends if end)] = (spec.where, source)
        for batch in batches(list({start for start, _ in wanted})):
            for row in unfiltered(link).filter(**{f"{link.ends[0]}__in": batch}):
                if wanted.pop(tuple(getattr(row, f"{end}_id") for end in link.ends), None):
                    self.ledger.keep(row)

        def add(pairs: list[Any]) -> None:
            validate_links(link, pairs)
            columns = [f"{end}_id" for end in link.ends]
            new = [
                link(**dict(zip(columns, pair, strict=True)), source=wanted[pair][1])
                for pair in pairs
            ]
            self._create(link, new)

        self._checked([(where, pair) for pair, (where, _) in wanted.items()], add)

    def _members(self, specs: list[tuple[str, NamedSpec]], directory: NameLookup) -> None:
        wanted: dict[tuple[Any, ...], tuple[str, GroupMember]] = {}
        for source, spec in specs:
            group = self.problems.attempt(spec.where, directory.find, spec.name)
            for member, ends in spec.members if group else ():
                if isinstance(member, RowRef):
                    columns = reference_columns("object", member)
                elif found := self.problems.attempt(spec.where, directory.find, member):
                    columns = {f"{member.kind}_id": found.key}
                else:
                    continue
                row = GroupMember(
                    group_id=group and group.key, expires_at=ends, source=source, **columns
                )
                wanted[membership_identity(row)] = (spec.where, row)
        for batch in batches(list({key[0] for key in wanted})):
            for row in unfiltered(GroupMember).filter(group__in=batch):
                if placed := wanted.pop(membership_identity(row), None):
                    self.ledger.keep(row)
                    if row.expires_at != placed[1].expires_at:
                        row.expires_at = placed[1].expires_at
                        row.save()
                        self.ledger.changed(row)
        new = self._checked(list(wanted.values()), validate_memberships)
        self._create(GroupMember, new)

    def _rules(self, document: Document) -> None:
        source, done = self.sources[document.source], 0
        for specs in batches(document.rules):
            resolver = FileRuleResolver(Snapshot(fresh=True), specs, self.defined)
            placed = []
            for spec in specs:
                try:
                    written = resolver.written(spec)
                    role = spec.role and resolver.directory.find(spec.role, written.scope).key
                    placed.append((spec.where, written.row(role)))
                except PolicyError as error:
                    self.problems.add(spec.where, error)
            self._store(self._checked(placed, _require_one_tenant), source)
            done += len(specs)
            if len(document.rules) > BATCH_SIZE:
                self.progress(f"{document.source}: {done:,} of {len(document.rules):,} rules")

    def _store(self, drafts: list[RoleAccess], source: str) -> None:
        wanted = {draft._digest(): draft for draft in reversed(drafts)}
        # A rule that someone made by hand stays theirs.
        for row in unfiltered(RoleAccess).filter(digest__in=list(wanted), source__in=["", source]):
            if has_current_digest(row):
                draft = wanted.pop(row.digest, None)
                self.ledger.keep(row)
                if draft and row.source and row.description != draft.description:
                    row.description = draft.description
                    row.save()
                    self.ledger.changed(row)
        for draft in wanted.values():
            draft.source = source
        self._create(RoleAccess, list(wanted.values())[::-1])


def _require_one_tenant(drafts: list[RoleAccess]) -> None:
    around = RuleReferences(drafts)
    for draft in drafts:
        around.require_one_tenant(draft)
