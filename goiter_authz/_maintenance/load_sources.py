"""Works out which stored rows came from earlier loads of the files that are being loaded.

Each loaded row has a source: its file's path, or the name that was given with ``--source``.
"""

import os
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from pathlib import PurePosixPath
from typing import NamedTuple

from django.db.models import Count

from goiter_authz._core.batches import batches
from goiter_authz._core.exceptions import PolicyError
from goiter_authz._core.wording import did_you_mean
from goiter_authz._languages.files.file_reader import SUFFIXES
from goiter_authz._languages.files.name_syntax import parse_text
from goiter_authz._maintenance.file_identity import (
    MAX_SOURCE_LENGTH,
    EarlierPath,
    LoadedPath,
    path_of_source,
    resolved_source_for,
    source_for,
)
from goiter_authz._maintenance.prune import LOADED_TABLES
from goiter_authz.models import RoleAccess
from goiter_authz.models._references import unfiltered


class OtherSource(NamedTuple):
    """The rows of some other load. ``authz load --json`` prints these field names."""

    source: str
    rows: int
    suspect: bool  # it may be an earlier copy of these files, but that cannot be shown


class Sources(NamedTuple):
    by_path: dict[str, str]  # what marks the rows of each file from now on
    earlier: set[str]  # rows with these sources are stale, unless the files still have them
    others: list[OtherSource]


def claim_sources(
    paths: Sequence[str], folders: Sequence[str], *, name: str | None, replaces: Sequence[str]
) -> Sources:
    """Find the earlier loads of these files, and give their rows the files' present sources."""
    row_counts = _count_rows_by_source()
    # Each earlier source, with the one that takes its place. None is a file that has gone.
    successors: dict[str, str | None]
    if name is None:
        by_path = {path: source_for(path) for path in paths}
        successors = _match_paths(list(row_counts), by_path, folders)
    else:
        name = parse_text("A source", name, MAX_SOURCE_LENGTH)
        by_path = dict.fromkeys(paths, name)
        successors = {name: name} if name in row_counts else {}
    for replaced in replaces:
        for source in _sources_under(replaced, list(row_counts)):
            successors.setdefault(source, _heir_of(source, by_path))

    for source, successor in successors.items():
        if successor is not None and successor != source:
            _rename_source(source, successor)

    earlier = set(successors)
    earlier.update(successor for successor in successors.values() if successor)
    file_names = {os.path.basename(path) for path in paths}
    others = []
    for source, rows in sorted(row_counts.items()):
        if source not in earlier:
            others.append(OtherSource(source, rows, _is_suspect(source, file_names)))
    return Sources(by_path, earlier, others)


def _count_rows_by_source() -> Counter[str]:
    first, *rest = (
        unfiltered(table).exclude(source="").values_list("source").annotate(Count("pk")).order_by()
        for table in LOADED_TABLES
    )
    counts: Counter[str] = Counter()
    for source, count in first.union(*rest, all=True):
        counts[source] += count
    return counts


def _match_paths(
    stored_sources: list[str], by_path: Mapping[str, str], folders: Sequence[str]
) -> dict[str, str | None]:
    known_spellings = {resolved_source_for(path): source for path, source in by_path.items()}
    known_spellings.update((source, source) for source in by_path.values())
    files_by_name = defaultdict(list)
    for path, source in by_path.items():
        real_name = os.path.basename(os.path.realpath(path))
        files_by_name[real_name].append((LoadedPath(path), source))
    loaded_folders = [LoadedPath(folder) for folder in folders]

    successors: dict[str, str | None] = {}
    for stored in stored_sources:
        if stored in known_spellings:
            successors[stored] = known_spellings[stored]
            continue
        earlier = EarlierPath(stored)
        namesakes = files_by_name.get(earlier.real.name, [])
        same_files = [source for file, source in namesakes if file.is_same_as(earlier)]
        if same_files:
            successors[stored] = same_files[0]
        elif _is_path(stored) and any(folder.contains(earlier) for folder in loaded_folders):
            successors[stored] = None
    return successors


def _is_path(source: str) -> bool:
    """A name from ``--source`` would otherwise pass for a file in BASE_DIR."""
    return source.lower().endswith(SUFFIXES)


def _sources_under(replaced: str, stored_sources: list[str]) -> list[str]:
    """The source itself, or those in the folder that it names."""
    prefix = replaced.rstrip("/") + "/"
    matches = [source for source in stored_sources if source == replaced]
    if replaced.strip("/"):
        matches += [source for source in stored_sources if source.startswith(prefix)]
    if not matches:
        hint = did_you_mean(replaced, stored_sources)
        raise PolicyError(f"No rows were loaded from {replaced!r}, so none are replaced.{hint}")
    return matches


def _heir_of(replaced: str, by_path: Mapping[str, str]) -> str:
    """The source of the file with the same name, or else that of the first file."""
    for path, source in by_path.items():
        if os.path.basename(path) == PurePosixPath(replaced).name:
            return source
    return next(iter(by_path.values()))


def _is_suspect(source: str, file_names: set[str]) -> bool:
    if PurePosixPath(source).name in file_names:
        return True
    return _is_path(source) and not os.path.exists(path_of_source(source))


def _rename_source(old: str, new: str) -> None:
    """A rule that both sources have keeps the old one, which makes that copy stale."""
    for table in LOADED_TABLES:
        if table is not RoleAccess:
            unfiltered(table).filter(source=old).update(source=new)

    rules = unfiltered(RoleAccess)
    old_digests = set(rules.filter(source=old).values_list("digest", flat=True))
    new_digests = set(rules.filter(source=new).values_list("digest", flat=True))
    for digests in batches(list(old_digests - new_digests)):
        rules.filter(source=old, digest__in=digests).update(source=new)
