from argparse import ArgumentParser
from typing import Any

from django.core.management import CommandError
from django.db import transaction

from goiter_authz._editing.cleanup import orphans
from goiter_authz._tables.refs import database
from goiter_authz.management._task import Task


class Verify(Task):
    """Find rules, members, groups and roles that name a row which is gone."""

    @staticmethod
    def add_arguments(parser: ArgumentParser) -> None:
        parser.add_argument("--fix", action="store_true", help="Delete them.")

    def run(self, **options: Any) -> None:
        found = set()
        with transaction.atomic(using=database()):
            for rows in orphans():
                for pk in rows.values_list("pk", flat=True):
                    found.add((rows.model, pk))
                    self.say(f"The {rows.model._meta.verbose_name} {pk} names a row that is gone.")
                if options["fix"]:
                    rows.delete()
        if found and not options["fix"]:
            raise CommandError(f"Orphans: {len(found)}. Delete them with --fix.")
        self.say(f"Orphans deleted: {len(found)}." if found else "No orphans.")
