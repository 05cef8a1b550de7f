"""Says what a rule file is called in the database, and whether two paths are the same file.

Deployments move files: they swap a symlink, or unpack each release in a new folder. So a file is
known by the path that it was asked for by, with no symlink followed, from BASE_DIR if it is inside.
"""

import hashlib
import os
import re
from pathlib import Path

from django.conf import settings

MAX_SOURCE_LENGTH = 255

_RELEASES_FOLDER = "releases"
_LINKS_TO_A_RELEASE = ("current", "latest", "live")
# Kubernetes keeps each version of a mounted volume in a folder such as ..2030_01_31_09_00_00.123.
_VOLUME_VERSION_PREFIX = ".."
_COMMIT_OR_NUMBER = re.compile(r"[0-9a-f]{7,}|[0-9]+")


def source_for(path: str) -> str:
    """The source that marks a file's rows."""
    absolute = _absolute(path)
    base_dir = _base_dir(absolute)
    for folder in reversed(absolute.parents):
        if _real(folder) == base_dir:
            return _storable(absolute.relative_to(folder))
    return _storable(absolute)


def resolved_source_for(path: str) -> str:
    """The source with every symlink followed. The first release marked rows with this."""
    real = _real(Path(path))
    base_dir = _base_dir(real)
    if real.is_relative_to(base_dir):
        return _storable(real.relative_to(base_dir))
    return _storable(real)


def path_of_source(source: str) -> Path:
    return _base_dir(Path.cwd()) / source


def _base_dir(path: Path) -> Path:
    return _real(Path(getattr(settings, "BASE_DIR", path.anchor)))


def _storable(path: Path) -> str:
    """The path as text, or a hash of it if the column could not hold it."""
    source = path.as_posix()
    if len(source) <= MAX_SOURCE_LENGTH and source.isprintable():
        return source
    return hashlib.blake2b(source.encode(errors="replace"), digest_size=16).hexdigest()


def _real(path: Path) -> Path:
    return Path(os.path.realpath(path))  # unlike resolve(), it does not raise on a loop of links


def _absolute(path: str) -> Path:
    """The absolute path. A symlink is followed only where ``..`` comes after it."""
    anchor, *names = (_working_directory() / path).absolute().parts
    absolute = Path(anchor)
    for name in names:
        if name != "..":
            absolute /= name
        elif absolute.is_symlink():
            absolute = _real(absolute).parent
        else:
            absolute = absolute.parent
    return absolute


def _working_directory() -> Path:
    """After ``cd /srv/current``, only the shell's PWD still has the symlink in it."""
    shell_directory = Path(os.environ.get("PWD", ""))
    if shell_directory.is_absolute() and _real(shell_directory) == Path.cwd():
        return shell_directory
    return Path.cwd()


class LoadedPath:
    """A file or a folder that is being loaded, to be compared with the paths of earlier loads."""

    def __init__(self, path: str) -> None:
        self._absolute = _absolute(path)
        self._real = _real(self._absolute)
        # The name of each symlink on the way, by where it leads.
        self._link_names: dict[Path, str] = {}
        for step in (self._absolute, *self._absolute.parents):
            if step.is_symlink():
                self._link_names[_real(step)] = step.name

    @property
    def name(self) -> str:
        return self._absolute.name

    def is_same_as(self, earlier: "EarlierPath") -> bool:
        """Whether the earlier path is this one, in this release or another."""
        return self._depth_of(earlier) == 0

    def contains(self, earlier: "EarlierPath") -> bool:
        """Whether the earlier path is inside this folder, in this release or another."""
        return bool(self._depth_of(earlier))

    def _depth_of(self, earlier: "EarlierPath") -> int | None:
        """How many names the earlier path has after this one. None if it leads elsewhere."""
        if earlier.absolute.is_relative_to(self._absolute):
            return len(earlier.absolute.parts) - len(self._absolute.parts)
        if self._leads_to(earlier.real):
            return len(earlier.real.parts) - len(self._real.parts)
        return None

    def _leads_to(self, earlier: Path) -> bool:
        """Whether the earlier path starts like this one, but for the name of one release."""
        if len(earlier.parts) < len(self._real.parts):
            return False
        differences = []
        for index, name in enumerate(self._real.parts):
            if name != earlier.parts[index]:
                differences.append(index)
        if not differences:
            return True
        if len(differences) > 1:
            return False
        index = differences[0]
        folder = Path(*self._real.parts[: index + 1])
        return self._is_another_release(folder, earlier.parts[index])

    def _is_another_release(self, folder: Path, sibling_name: str) -> bool:
        """A wrong yes would prune another file's denies, so this takes more than one sign."""
        if not folder.is_dir():
            return False
        if folder.name.startswith(_VOLUME_VERSION_PREFIX):
            return sibling_name.startswith(_VOLUME_VERSION_PREFIX)

        link_name = self._link_names.get(folder)
        only_numbers_differ = _without_numbers(folder.name) == _without_numbers(sibling_name)
        if folder.parent.name == _RELEASES_FOLDER:
            return only_numbers_differ or link_name is not None
        return only_numbers_differ and link_name in _LINKS_TO_A_RELEASE


class EarlierPath:
    """The path that a stored source stands for. Nothing need be there any more."""

    def __init__(self, source: str) -> None:
        self.absolute = path_of_source(source)
        self.real = _real(self.absolute)


def _without_numbers(name: str) -> str:
    return _COMMIT_OR_NUMBER.sub("0", name)
