"""What the subcommands of ``manage.py authz`` share."""

import json
from abc import ABC, abstractmethod
from argparse import ArgumentParser
from typing import Any

from django.core.management import BaseCommand, CommandError
from django.db.models import Model
from django.http import Http404

from goiter_authz._policy_editor import identifiers as tokens


def add_json(parser: ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="Print JSON, for a script.")


def stored_row(text: str) -> Model:
    try:
        return tokens.stored_row(text)
    except Http404:
        raise CommandError(f"There is no {text!r}.") from None


class Task(ABC):
    def __init__(self, command: BaseCommand) -> None:
        self._stdout, self._stderr = command.stdout, command.stderr

    def say(self, text: str) -> None:
        """What the terminal cannot show is spelt out, since the work may be done already."""
        encoding = getattr(self._stdout, "encoding", None) or "utf-8"
        self._stdout.write(text.encode(encoding, "backslashreplace").decode(encoding))

    def json(self, data: object) -> None:
        self.say(json.dumps(data, indent=1))

    def progress(self, text: str) -> None:
        self._stderr.write(text, style_func=str)

    @staticmethod
    @abstractmethod
    def add_arguments(parser: ArgumentParser) -> None: ...

    @abstractmethod
    def run(self, **options: Any) -> None: ...
