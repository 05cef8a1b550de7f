"""Stores the rules of a rule file."""

from collections.abc import Callable

from goiter_authz._core.batches import BATCH_SIZE, batches
from goiter_authz._engine.rules.file_rules import FileRuleResolver
from goiter_authz._engine.snapshot.reader import Snapshot
from goiter_authz._languages.files.document import Document, RuleSpec
from goiter_authz._maintenance.load_state import LoadState
from goiter_authz._writes.rule_storage import check_and_repair_digest
from goiter_authz._writes.validation.rules import RuleReferences
from goiter_authz.models import RoleAccess
from goiter_authz.models._references import unfiltered

_MADE_BY_HAND = ""  # the source of a rule that no file made


def load_rules(
    state: LoadState, document: Document, source: str, progress: Callable[[str], None]
) -> None:
    """Store a document's rules in batches. The groups and roles must be stored already."""
    total = len(document.rules)
    done = 0
    for specs in batches(document.rules):
        resolver = FileRuleResolver(Snapshot(fresh=True), specs, state.defined_at)
        entries = []
        for spec in specs:
            draft = state.problems.attempt(spec.where, _unsaved_rule, spec, resolver)
            if draft is None:
                continue
            entries.append((spec.where, (draft, spec.verbatim)))
        valid = state.keep_valid(entries, _check_references)
        _store(state, [draft for draft, _ in valid], source)

        done += len(specs)
        if total > BATCH_SIZE:
            progress(f"{document.source}: {done:,} of {total:,} rules")


def _unsaved_rule(spec: RuleSpec, resolver: FileRuleResolver) -> RoleAccess:
    resolved = resolver.resolve(spec)
    role_key = None
    if spec.role is not None:
        role_key = resolver.names.find(spec.role, resolved.scope).key
    return resolved.row(role_key)


def _check_references(drafts: list[tuple[RoleAccess, bool]]) -> None:
    """All that a rule names must exist. Unless it is verbatim, it must keep to one tenant."""
    references = RuleReferences([draft for draft, _ in drafts])
    for draft, verbatim in drafts:
        if not verbatim:
            references.require_one_tenant(draft)


def _store(state: LoadState, drafts: list[RoleAccess], source: str) -> None:
    """Create the rules that are missing, and update the descriptions of the others."""
    # Built backwards, so that the first of several equal rules gives the description.
    missing = {draft._digest(): draft for draft in reversed(drafts)}

    equal_rules = unfiltered(RoleAccess).filter(
        digest__in=list(missing), source__in=[_MADE_BY_HAND, source]
    )
    for stored in equal_rules:
        if not check_and_repair_digest(stored):
            continue  # update() or raw SQL has turned it into another rule
        draft = missing.pop(stored.digest, None)
        state.ledger.mark_in_files(stored)
        if stored.source == _MADE_BY_HAND:
            continue  # it stays its author's: a load neither copies nor changes it
        if draft is not None and stored.description != draft.description:
            stored.description = draft.description
            stored.save()
            state.ledger.record_changed(stored)

    new_rules = list(reversed(missing.values()))
    for rule in new_rules:
        rule.source = source
    state.create(RoleAccess, new_rules)
