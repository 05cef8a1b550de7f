"""What the subcommands of ``manage.py authz`` share."""

from abc import ABC, abstractmethod
from argparse import ArgumentParser
from typing import Any

from django.core.management import BaseCommand


class Task(ABC):
    def __init__(self, command: BaseCommand) -> None:
        self.say, self.aside = command.stdout.write, command.stderr.write

    @staticmethod
    @abstractmethod
    def add_arguments(parser: ArgumentParser) -> None: ...

    @abstractmethod
    def run(self, **options: Any) -> None: ...
