"""Finds JSON and YAML files, and reads them in whatever encoding they were saved.

It works without Django's settings.
"""

import json
from collections.abc import Iterable
from importlib.resources.abc import Traversable
from os import PathLike
from pathlib import Path

from goiter_authz._core.exceptions import PolicyError
from goiter_authz._languages.files.json_parser import parse_json
from goiter_authz._languages.files.yaml_parser import parse_yaml

MAX_BYTES = 64 * 2**20

JSON_SUFFIXES = (".json", ".jsonc")
YAML_SUFFIXES = (".yaml", ".yml")
SUFFIXES = JSON_SUFFIXES + YAML_SUFFIXES
# Editors leave lock and swap files with such names beside the real ones.
_IGNORED_PREFIXES = (".", "~", "#")

_BYTE_ORDER_MARK = "\ufeff"
_DOS_END_OF_FILE = "\x1a"

Location = str | PathLike[str] | Traversable


def files_in(locations: Iterable[Location]) -> list[Traversable]:
    """The files that are named, and the JSON and YAML files anywhere in the folders, once each."""
    files: dict[str, Traversable] = {}
    for location in locations:
        path = Path(location) if isinstance(location, str | PathLike) else location
        if not path.is_dir():
            files[str(path)] = path
            continue
        files_in_folder = _walk(path)
        if not files_in_folder:
            suffixes = ", ".join(SUFFIXES)
            raise PolicyError(f"{path}: The folder has no file that ends in {suffixes}.")
        for file in files_in_folder:
            files[str(file)] = file
    return list(files.values())


def _walk(folder: Traversable) -> list[Traversable]:
    try:
        children = sorted(folder.iterdir(), key=lambda child: child.name)
    except OSError as error:
        raise PolicyError(f"{folder}: It cannot be read: {error.strerror}.") from None

    files = []
    for child in children:
        if child.name.startswith(_IGNORED_PREFIXES):
            continue
        if child.is_dir():
            files.extend(_walk(child))
        elif child.name.lower().endswith(SUFFIXES):
            files.append(child)
    return files


def read_file(path: Traversable) -> object:
    """The data in a file. Raises PolicyError if it is unreadable, invalid or empty."""
    try:
        text = _decode(_read_bytes(path))
        data = parse_json(text) if _is_json(path, text) else parse_yaml(text)
    except OSError as error:
        raise PolicyError(f"{path}: It cannot be read: {error.strerror}.") from None
    except ValueError as error:
        raise PolicyError(f"{path}: {error}") from None
    if data is None:
        # A file that was caught half-written must not pass for a policy without denies.
        raise PolicyError(f"{path}: It is empty. For no rules, write [].")
    return data


def _read_bytes(path: Traversable) -> bytes:
    with path.open("rb") as file:
        content = file.read(MAX_BYTES + 1)
    if len(content) > MAX_BYTES:
        raise ValueError(f"It is larger than {MAX_BYTES // 2**20} MiB. Split it.")
    return content


def _decode(content: bytes) -> str:
    # This goes by the byte order mark, or by where the zero bytes fall, so it suits YAML too.
    encoding = json.detect_encoding(content)
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise ValueError(
            f"Its encoding cannot be told: line {line} is not valid {encoding.upper()}. Save the "
            "file as UTF-8."
        ) from None
    return text.lstrip(_BYTE_ORDER_MARK).removesuffix(_DOS_END_OF_FILE)


def _is_json(path: Traversable, text: str) -> bool:
    """The file's suffix decides. Without a known one, its first character does."""
    name = path.name.lower()
    if name.endswith(JSON_SUFFIXES):
        return True
    if name.endswith(YAML_SUFFIXES):
        return False
    return text.lstrip().startswith(("[", "{", "/"))
