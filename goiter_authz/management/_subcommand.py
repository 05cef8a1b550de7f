"""What the subcommands of ``manage.py authz`` share."""

import json
from abc import ABC, abstractmethod
from argparse import ArgumentParser
from typing import Any

from django.core.management import BaseCommand, CommandError
from django.db.models import Model
from django.http import Http404

from goiter_authz._policy_editor.identifiers import fetch_identified_object


class Subcommand(ABC):
    """One subcommand. The docstring of a subclass is its text in ``--help``."""

    def __init__(self, command: BaseCommand) -> None:
        self._stdout = command.stdout
        self._stderr = command.stderr

    @staticmethod
    @abstractmethod
    def add_arguments(parser: ArgumentParser) -> None: ...

    @abstractmethod
    def run(self, **options: Any) -> None:
        """Do the work. Raise CommandError to exit with a failure."""

    def write(self, text: str) -> None:
        """Print a line, and escape what the terminal cannot encode.

        Failing on such a character would hide the report of work that is already done.
        """
        encoding = getattr(self._stdout, "encoding", None) or "utf-8"
        self._stdout.write(text.encode(encoding, "backslashreplace").decode(encoding))

    def write_json(self, data: object) -> None:
        self.write(json.dumps(data, indent=1))

    def write_progress(self, text: str) -> None:
        """Progress goes to standard error, unstyled, so that the output can be piped."""
        self._stderr.write(text, style_func=str)


def add_json_option(parser: ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="Print JSON, for a script.")


def get_object(identifier: str) -> Model:
    """The object that an argument names as ``app.Model:pk``."""
    try:
        return fetch_identified_object(identifier)
    except Http404:
        raise CommandError(f"There is no {identifier!r}.") from None
