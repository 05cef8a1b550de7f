"""What the subcommands of ``manage.py authz`` share."""

import json
from abc import ABC, abstractmethod
from argparse import ArgumentParser
from typing import Any

from django.core.management import BaseCommand, CommandError
from django.db.models import Model

from goiter_authz._files import names
from goiter_authz._tables.refs import rows


def add_json(parser: ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="Print JSON, for a script.")


def stored_row(text: str) -> Model:
    key, model = names.row(text).key, names.model_named(text.partition(":")[0].strip()).model
    row: Model | None = rows(model).filter(pk=key).first()
    if row is None:
        raise CommandError(f"There is no {text!r}.")
    return row


class Task(ABC):
    def __init__(self, command: BaseCommand) -> None:
        self.say, self._stderr = command.stdout.write, command.stderr

    def json(self, data: object) -> None:
        self.say(json.dumps(data, indent=1))

    def progress(self, text: str) -> None:
        self._stderr.write(text, style_func=str)

    @staticmethod
    @abstractmethod
    def add_arguments(parser: ArgumentParser) -> None: ...

    @abstractmethod
    def run(self, **options: Any) -> None: ...
