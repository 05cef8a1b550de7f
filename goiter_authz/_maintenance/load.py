"""Loads rule files into the database.

A load stores everything or nothing, and loading the same files again changes nothing. Each row that
it makes is marked with a source, so that a later load can tell which rows have left the files.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from django.db import transaction

from goiter_authz._core.policy_warnings import collect_warnings, warn
from goiter_authz._languages.dead_rules.diagnosis import report_problems
from goiter_authz._languages.dead_rules.likely_slips import slips_in_files
from goiter_authz._languages.files.document import Document, GroupSpec, RoleSpec
from goiter_authz._maintenance.dead_rules import expired_rule_warnings, problems_in_files
from goiter_authz._maintenance.ledger import Change, Ledger
from goiter_authz._maintenance.load_groups_and_roles import load_groups_and_roles
from goiter_authz._maintenance.load_renames import RenameGuard
from goiter_authz._maintenance.load_rules import load_rules
from goiter_authz._maintenance.load_sources import OtherSource, Sources, claim_sources
from goiter_authz._maintenance.load_state import LoadState
from goiter_authz._maintenance.prune import (
    count_stale_rows,
    delete_stale_rows,
    surviving_copy_warnings,
)
from goiter_authz.models import RoleAccess
from goiter_authz.models._references import policy_database
from goiter_authz.models._write_lock import WriteLock


class LoadReport(NamedTuple):
    changes: list[Change]
    stale: int  # rows of earlier loads that the files no longer have; 0 after pruning
    other_sources: list[OtherSource]
    warnings: Sequence[str] = ()  # about rules that can never apply, or that outlast their pruning


def load(
    documents: Sequence[Document],
    *,
    source: str | None = None,
    folders: Sequence[str] = (),
    replaces: Sequence[str] = (),
    pruning: bool = False,
    adopting: bool = False,
    dry_run: bool = False,
    progress: Callable[[str], None] = lambda text: None,
) -> LoadReport:
    """Store the documents, or raise one PolicyError with all that is wrong in them.

    ``source`` marks the rows in place of each file's path. ``folders`` are those that the documents
    were read from: rows of a file that has since left them are stale too. ``replaces`` names other
    sources whose rows these files take over. ``pruning`` deletes stale rows. ``adopting`` lets
    the files build on groups and roles that a tenant's manager could have made, and accepts that a
    name has passed to another user, group or role since the previous load.
    """
    paths = [document.source for document in documents]
    with transaction.atomic(using=policy_database()):
        WriteLock.take("load", policy_database())
        sources = claim_sources(paths, folders, name=source, replaces=replaces)
        dead_rules = problems_in_files(documents)
        report_problems(dead_rules)
        slips = slips_in_files(documents)
        for message in slips:
            warn(message)  # it may be meant, so STRICT_ACTIONS does not refuse it
        with collect_warnings():  # saving a row would repeat a warning, without its file
            ledger = _store_documents(documents, sources, progress, adopting)
        warnings = [*dead_rules, *slips]
        warnings += expired_rule_warnings(ledger.added_keys[RoleAccess])
        if pruning:
            warnings += surviving_copy_warnings(ledger, sources.earlier)
            delete_stale_rows(ledger, sources.earlier)
            stale = 0
        else:
            stale = count_stale_rows(ledger, sources.earlier)
        transaction.set_rollback(dry_run, using=policy_database())
    return LoadReport(ledger.changes, stale, sources.others, warnings)


def _store_documents(
    documents: Sequence[Document],
    sources: Sources,
    progress: Callable[[str], None],
    adopting: bool,
) -> Ledger:
    roles: list[tuple[str, RoleSpec]] = []
    groups: list[tuple[str, GroupSpec]] = []
    for document in documents:
        source = sources.by_path[document.source]
        roles += [(source, role) for role in document.roles]
        groups += [(source, group) for group in document.groups]

    state = LoadState(sources.earlier)
    load_groups_and_roles(state, roles, groups)
    for document in documents:
        load_rules(state, document, sources.by_path[document.source], progress)

    renames = RenameGuard(state.ledger, set(sources.by_path.values()), sources.earlier)
    if state.problems.messages:
        renames.explain_missing_names(documents, state.problems)
    elif not adopting:
        renames.refuse_moved_rows(state.problems)
    if adopting:
        state.adoption.adopt_defined_rows()
    else:
        state.adoption.refuse_foreign_rows(state.problems)
    state.problems.raise_if_any()
    renames.record_names()
    return state.ledger
