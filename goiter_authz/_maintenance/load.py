"""Loads rule files into the database.

A load stores everything or nothing, and loading the same files again changes nothing. Each row that
it makes is marked with a source, so that a later load can tell which rows have left the files.
"""

import hashlib
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from django.conf import settings
from django.db import transaction

from goiter_authz._core.policy_warnings import collect_warnings
from goiter_authz._languages.dead_rules.diagnosis import report_problems
from goiter_authz._languages.files.document import Document, GroupSpec, RoleSpec
from goiter_authz._languages.files.name_syntax import parse_text
from goiter_authz._maintenance.dead_rules import problems_in_files
from goiter_authz._maintenance.ledger import Change, Ledger
from goiter_authz._maintenance.load_groups_and_roles import load_groups_and_roles
from goiter_authz._maintenance.load_rules import load_rules
from goiter_authz._maintenance.load_state import LoadState
from goiter_authz._maintenance.prune import count_stale_rows, delete_stale_rows, loaded_from
from goiter_authz.models._references import policy_database
from goiter_authz.models._write_lock import WriteLock

_MAX_SOURCE_LENGTH = 255


class LoadReport(NamedTuple):
    changes: list[Change]
    stale: int  # rows of earlier loads that the files no longer have; 0 after pruning
    warnings: Sequence[str] = ()  # about rules that can never apply


def load(
    documents: Sequence[Document],
    *,
    source: str | None = None,
    folders: Sequence[str] = (),
    pruning: bool = False,
    dry_run: bool = False,
    progress: Callable[[str], None] = lambda text: None,
) -> LoadReport:
    """Store the documents, or raise one PolicyError with all that is wrong in them.

    ``source`` marks the rows in place of each file's path. ``folders`` are those that the documents
    were read from: rows of a file that has since left them are stale too. ``pruning`` deletes
    stale rows.
    """
    if source is None:
        source_by_path = {document.source: _source_for(document.source) for document in documents}
        folder_prefixes = [_source_prefix_for(folder) for folder in folders]
    else:
        source = parse_text("A source", source, _MAX_SOURCE_LENGTH)
        source_by_path = {document.source: source for document in documents}
        folder_prefixes = []
    loaded_earlier = loaded_from(set(source_by_path.values()), folder_prefixes)

    with transaction.atomic(using=policy_database()):
        WriteLock.take("load", policy_database())
        dead_rules = problems_in_files(documents)
        report_problems(dead_rules)
        with collect_warnings():  # saving a row would repeat a warning, without its file
            ledger = _store_documents(documents, source_by_path, progress)
        if pruning:
            delete_stale_rows(ledger, loaded_earlier)
            stale = 0
        else:
            stale = count_stale_rows(ledger, loaded_earlier)
        transaction.set_rollback(dry_run, using=policy_database())
    return LoadReport(ledger.changes, stale, dead_rules)


def _store_documents(
    documents: Sequence[Document],
    source_by_path: Mapping[str, str],
    progress: Callable[[str], None],
) -> Ledger:
    roles: list[tuple[str, RoleSpec]] = []
    groups: list[tuple[str, GroupSpec]] = []
    for document in documents:
        source = source_by_path[document.source]
        roles += [(source, role) for role in document.roles]
        groups += [(source, group) for group in document.groups]

    state = LoadState()
    load_groups_and_roles(state, roles, groups)
    for document in documents:
        load_rules(state, document, source_by_path[document.source], progress)
    state.problems.raise_if_any()
    return state.ledger


def _source_for(path: str) -> str:
    """The source that marks a file's rows: its path, or a hash if the path cannot be stored.

    A path inside BASE_DIR is made relative to it, since BASE_DIR moves between deployments.
    """
    file_path = Path(path).resolve()
    base_dir = Path(getattr(settings, "BASE_DIR", file_path.anchor)).resolve()
    if file_path.is_relative_to(base_dir):
        file_path = file_path.relative_to(base_dir)
    source = file_path.as_posix()
    if len(source) <= _MAX_SOURCE_LENGTH and source.isprintable():
        return source
    return hashlib.blake2b(source.encode(errors="replace"), digest_size=16).hexdigest()


def _source_prefix_for(folder: str) -> str:
    """How the sources of a folder's files begin. For BASE_DIR itself, that is the empty string."""
    return f"{_source_for(folder)}/".removeprefix("./")
