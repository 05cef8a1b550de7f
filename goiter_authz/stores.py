"""Where rules come from. ``GOITER_AUTHZ["RULE_STORES"]`` lists those that form the policy."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterable
from os import PathLike
from pathlib import Path
from typing import Any

from django.conf import settings

from goiter_authz._core.exceptions import PolicyError
from goiter_authz._languages.files import file_reader as reading
from goiter_authz._languages.files import rule_file_parser as documents
from goiter_authz._maintenance import dump as dumping

__all__ = ["DatabaseStore", "FileStore", "RuleStore"]


class RuleStore(ABC):
    """Extend it to read rules from elsewhere. It is made once, with ``OPTIONS`` as arguments."""

    _is_our_tables = False
    _opens_at_start = False

    @abstractmethod
    def load(self) -> Any:
        """What a rule file holds: a list of rules, or a mapping with ``roles`` and ``rules``."""

    def version(self) -> Hashable:
        """Asked in each request, so keep it cheap. When it changes, ``load`` is called again."""
        return None

    def _documents(self) -> list[documents.Document]:
        return [documents.from_data(type(self).__name__, self.load())]


class DatabaseStore(RuleStore):
    """The ``RoleAccess`` table. Checks query it directly, and never load it whole."""

    _is_our_tables = True

    def load(self) -> Any:
        return dumping.dump()


class FileStore(RuleStore):
    """JSON and YAML files, and folders of them. Relative paths start at ``BASE_DIR``, if set."""

    _opens_at_start = True

    def __init__(self, paths: str | PathLike[str] | Iterable[str | PathLike[str]]) -> None:
        base = Path(getattr(settings, "BASE_DIR", ".")).absolute()
        self._paths = [
            base / each for each in ([paths] if isinstance(paths, str | PathLike) else paths)
        ]

    def load(self) -> Any:
        """The content of each file, by its path."""
        return {str(path): reading.read(path) for path in reading.files_in(self._paths)}

    def version(self) -> Hashable:
        try:
            stats = {str(path): Path(str(path)).stat() for path in reading.files_in(self._paths)}
        except (OSError, PolicyError) as error:
            return str(error)
        return tuple(
            (p, s.st_mtime_ns, s.st_ctime_ns, s.st_size, s.st_ino) for p, s in stats.items()
        )

    def _documents(self) -> list[documents.Document]:
        return documents.from_files(self._paths)
