from typing import Any

from django.core.management import BaseCommand, CommandError, CommandParser

from goiter_authz._policy.errors import NotListable, PolicyError
from goiter_authz.management import _files, _imports, _questions, _verify
from goiter_authz.management._task import Task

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
