from typing import Any

from django.core.management import BaseCommand, CommandError, CommandParser

from goiter_authz._core.exceptions import NotListable, PolicyError
from goiter_authz.management import _file_commands as _files
from goiter_authz.management import _import_commands as _imports
from goiter_authz.management import _query_commands as _questions
from goiter_authz.management import _verify_command as _verify
from goiter_authz.management._subcommand import Task

_TASKS: dict[str, type[Task]] = {
    "load": _files.Load,
    "dump": _files.Dump,
    "check": _files.Check,
    "explain": _questions.Explain,
    "who": _questions.Who,
    "verify": _verify.Verify,
    "import-guardian": _imports.Guardian,
    "import-permissions": _imports.Permissions,
}


class Command(BaseCommand):
    help = "Work with the access policy."
    # A broken rule file fails the system checks, and this is the command that looks into it.
    requires_system_checks: list[str] = []

    def add_arguments(self, parser: CommandParser) -> None:
        tasks = parser.add_subparsers(dest="task", required=True)
        for name, task in _TASKS.items():
            task.add_arguments(tasks.add_parser(name, help=task.__doc__, description=task.__doc__))

    def handle(self, task: str, **options: Any) -> None:
        try:
            _TASKS[task](self).run(**options)
        except (PolicyError, NotListable) as error:
            raise CommandError(str(error)) from None
