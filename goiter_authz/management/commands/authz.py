"""``manage.py authz``, which hands over to one of its subcommands."""

from typing import Any

from django.core.management import BaseCommand, CommandError, CommandParser

from goiter_authz._core.exceptions import NotListable, PolicyError
from goiter_authz.management._check_command import CheckCommand
from goiter_authz.management._dump_command import DumpCommand
from goiter_authz.management._import_commands import ImportGuardianCommand, ImportPermissionsCommand
from goiter_authz.management._load_command import LoadCommand
from goiter_authz.management._query_commands import ExplainCommand, WhoCommand
from goiter_authz.management._subcommand import Subcommand
from goiter_authz.management._verify_command import VerifyCommand

_SUBCOMMANDS: dict[str, type[Subcommand]] = {
    "load": LoadCommand,
    "dump": DumpCommand,
    "check": CheckCommand,
    "explain": ExplainCommand,
    "who": WhoCommand,
    "verify": VerifyCommand,
    "import-guardian": ImportGuardianCommand,
    "import-permissions": ImportPermissionsCommand,
}


class Command(BaseCommand):
    help = "Work with the access policy."
    # A broken rule file fails the system checks, and this is the command that looks into it.
    requires_system_checks: list[str] = []

    def add_arguments(self, parser: CommandParser) -> None:
        subparsers = parser.add_subparsers(dest="task", required=True)
        for name, subcommand in _SUBCOMMANDS.items():
            summary = subcommand.__doc__
            subparser = subparsers.add_parser(name, help=summary, description=summary)
            subcommand.add_arguments(subparser)

    def handle(self, task: str, **options: Any) -> None:
        subcommand = _SUBCOMMANDS[task](self)
        try:
            subcommand.run(**options)
        except (PolicyError, NotListable) as error:
            raise CommandError(str(error)) from None
