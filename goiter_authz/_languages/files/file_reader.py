"""Reads JSON and YAML as people save them. It works without Django's settings."""

import json
import re
from collections.abc import Iterable
from decimal import Decimal
from importlib.resources.abc import Traversable
from os import PathLike
from pathlib import Path
from typing import Any

from goiter_authz._core.exceptions import PolicyError
from goiter_authz._languages.files import yaml_parser as yaml_data
from goiter_authz._languages.files.problems import MAX_NESTING, Table, TooDeep

MAX_BYTES = 64 * 2**20
SUFFIXES = (".json", ".jsonc", ".yaml", ".yml")

Location = str | PathLike[str] | Traversable

_STRING = r'"(?:[^"\\\n]++|\\.)*+"?'
_COMMENTS = re.compile(rf"({_STRING})|//[^\r\n]*+|/\*.*?\*/|(/\*.*)", re.DOTALL)
_LAST_COMMAS = re.compile(rf"({_STRING}|[\[{{,]\s*+,)|,(?=\s*+[\]}}])", re.DOTALL)


def files_in(locations: Iterable[Location]) -> list[Traversable]:
    """The files themselves, and the JSON and YAML files anywhere in the folders."""
    found: list[Traversable] = []
    for location in locations:
        path = Path(location) if isinstance(location, str | PathLike) else location
        inside = _walk(path) if path.is_dir() else [path]
        if not inside:
            raise PolicyError(f"{path}: The folder has no file that ends in {', '.join(SUFFIXES)}.")
        found += inside
    return list({str(path): path for path in found}.values())


def _walk(folder: Traversable) -> list[Traversable]:
    try:
        # Editors leave hidden lock and swap files beside the real ones.
        inside = [each for each in folder.iterdir() if not each.name.startswith((".", "~", "#"))]
    except OSError as error:
        raise PolicyError(f"{folder}: It cannot be read: {error.strerror}.") from None
    return [
        path
        for each in sorted(inside, key=lambda each: each.name)
        for path in (_walk(each) if each.is_dir() else [each])
        if path.name.lower().endswith(SUFFIXES)
    ]


def read(path: Traversable) -> Any:
    try:
        with path.open("rb") as file:
            content = file.read(MAX_BYTES + 1)
        if len(content) > MAX_BYTES:
            raise ValueError(f"It is larger than {MAX_BYTES // 2**20} MiB. Split it.")
        text = _decode(content)
        name = path.name.lower()
        is_json = name.endswith(SUFFIXES[:2]) or (
            not name.endswith(SUFFIXES) and text.lstrip().startswith(("[", "{", "/"))
        )
        data = _json(text) if is_json else yaml_data.parse(text)
        if data is None:
            # A file caught half-written must not pass for a policy without denies.
            raise ValueError("It is empty. For no rules, write [].")
    except OSError as error:
        raise PolicyError(f"{path}: It cannot be read: {error.strerror}.") from None
    except ValueError as error:
        raise PolicyError(f"{path}: {error}") from None
    return data


def _decode(content: bytes) -> str:
    encoding = json.detect_encoding(content)  # by its mark, or by where the zero bytes fall
    try:
        return content.decode(encoding).lstrip("\ufeff").removesuffix("\x1a")
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise ValueError(
            f"Its encoding cannot be told: line {line} is not valid {encoding.upper()}. Save the "
            "file as UTF-8."
        ) from None


def _blank(match: re.Match[str]) -> str:
    """Spaces in place of what JSON lacks, so that errors keep their line and column."""
    return match[0] if match.lastindex else re.sub(r"[^\n]", " ", match[0])


def _no_constant(name: str) -> None:
    raise ValueError(f"{name} is not a number that JSON has.")


def _json(text: str) -> Any:
    text = _LAST_COMMAS.sub(_blank, _COMMENTS.sub(_blank, text))
    if not text.strip():
        return None
    try:
        data = json.loads(
            text, object_pairs_hook=Table.of, parse_float=Decimal, parse_constant=_no_constant
        )
    except json.JSONDecodeError as error:
        where = f"line {error.lineno}, column {error.colno}"
        raise ValueError(
            f"It is not valid JSON at {where}: {error.msg.removesuffix(' at')}."
        ) from None
    except ArithmeticError:
        raise ValueError("It holds a number that is out of range.") from None
    except RecursionError:
        raise TooDeep from None
    level = [data]
    for _ in range(MAX_NESTING + 1):
        boxes = [each for each in level if isinstance(each, dict | list)]
        level = [item for box in boxes for item in (box.values() if isinstance(box, dict) else box)]
    if level:
        raise TooDeep
    return data
