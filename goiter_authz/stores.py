"""Where rules come from. ``GOITER_AUTHZ["RULE_STORES"]`` lists the stores that form the policy."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterable, Mapping
from os import PathLike
from pathlib import Path

from django.conf import settings

from goiter_authz._core.exceptions import PolicyError
from goiter_authz._languages.files.document import Document
from goiter_authz._languages.files.file_reader import files_in, read_file
from goiter_authz._languages.files.rule_file_parser import parse_rule_data, parse_rule_files
from goiter_authz._maintenance.dump import dump

__all__ = ["DatabaseStore", "FileStore", "RuleStore"]


class RuleStore(ABC):
    """Extend this to read rules from elsewhere. It is made once, with ``OPTIONS`` as arguments."""

    # The engine queries our own tables directly, and does not call load() for them.
    _is_our_tables = False
    # Whether to load it at start-up, which is safe only for a store that needs no database.
    _opens_at_start = False

    @abstractmethod
    def load(self) -> object:
        """Return what a rule file holds: a list of rules, or a mapping of ``roles`` and ``rules``.

        If a later call returns invalid data, the previous rules stay in force.
        """

    def version(self) -> Hashable:
        """Return a value that changes when ``load()`` should be called again.

        It is asked for in each request, so keep it cheap. By default a store is loaded only once
        for each database or schema.
        """
        return None

    def _documents(self) -> list[Document]:
        """Load and parse the store's content. Error messages call it by its class name."""
        return [parse_rule_data(type(self).__name__, self.load())]

    def _files(self) -> list[str]:
        """The files that the store reads, for ``authz check`` to name."""
        return []


class DatabaseStore(RuleStore):
    """The ``RoleAccess`` table. Checks query it directly, and never load it whole."""

    _is_our_tables = True

    def load(self) -> Mapping[str, object]:
        """The stored policy, as ``manage.py authz dump`` would write it."""
        return dump()


class FileStore(RuleStore):
    """JSON and YAML files, and folders of them. Relative paths start at ``BASE_DIR``, if set."""

    _opens_at_start = True

    def __init__(self, paths: str | PathLike[str] | Iterable[str | PathLike[str]]) -> None:
        if isinstance(paths, str | PathLike):
            paths = [paths]
        base_dir = Path(getattr(settings, "BASE_DIR", ".")).absolute()
        self._paths = [base_dir / path for path in paths]

    def load(self) -> Mapping[str, object]:
        """The content of each file, by its path."""
        return {str(path): read_file(path) for path in files_in(self._paths)}

    def version(self) -> Hashable:
        """Changes when a file is added, removed, edited or replaced."""
        try:
            stats = {str(path): Path(str(path)).stat() for path in files_in(self._paths)}
        except (OSError, PolicyError) as error:
            return str(error)  # a version of its own, so that loading reports the problem once

        fingerprints = []
        for path, stat in stats.items():
            fingerprints.append(
                (path, stat.st_mtime_ns, stat.st_ctime_ns, stat.st_size, stat.st_ino)
            )
        return tuple(fingerprints)

    def _documents(self) -> list[Document]:
        return parse_rule_files(self._paths)

    def _files(self) -> list[str]:
        return [str(path) for path in files_in(self._paths)]
