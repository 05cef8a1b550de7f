from argparse import ArgumentParser
from typing import Any

from django.core.management import CommandError
from django.db import connections, transaction
from django.db.migrations.executor import MigrationExecutor

from goiter_authz._maintenance import verify as damage
from goiter_authz.management._subcommand import Task, add_json
from goiter_authz.models._references import policy_database


class Verify(Task):
    """Find orphans, cycles, ties between tenants, rules that no longer fit, and damaged trees."""

    @staticmethod
    def add_arguments(parser: ArgumentParser) -> None:
        parser.add_argument(
            "--fix", action="store_true", help="Delete orphans and expired rows, and rebuild trees."
        )
        add_json(parser)

    def run(self, **options: Any) -> None:
        found: dict[str, dict[str, Any]] = {}
        if options["fix"]:
            _require_migrated()
        with transaction.atomic(using=policy_database()):
            unreadable = damage.unreadable()
            fix = options["fix"] and not unreadable
            expired = sum(rows.count() for rows in damage.expired())
            for rows in damage.expired() if fix else ():
                rows.delete()
            for kind, text, mend in unreadable or damage.findings():
                if mend and fix:
                    mend()
                state = "for a person" if not mend else "fixed" if fix else "for --fix"
                found[text] = {"kind": kind, "text": text, "state": state}
        left = sum(each["state"] != "fixed" for each in found.values())
        if options["json"]:
            self.json({"findings": list(found.values()), "expired": expired})
        else:
            for each in found.values():
                self.say("{kind} ({state}): {text}".format(**each))
            self.say(f"Findings: {len(found):,}. Expired rows{' purged' * fix}: {expired:,}.")
        if unreadable:
            raise CommandError(
                f"Unreadable rows: {left:,}. Restore what they name, or delete them. Until then "
                "nothing else is checked or mended."
            )
        if left:
            mendable = sum(each["state"] == "for --fix" for each in found.values())
            hint = f" --fix mends {mendable:,} of them." if mendable else ""
            raise CommandError(f"Findings that remain: {left:,}.{hint}")


def _require_migrated() -> None:
    executor = MigrationExecutor(connections[policy_database()])
    if executor.migration_plan(executor.loader.graph.leaf_nodes()):
        raise CommandError("Run 'migrate' first: until then, a row that is there can seem gone.")
