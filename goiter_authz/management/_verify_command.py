"""``manage.py authz verify``."""

from argparse import ArgumentParser
from collections.abc import Iterable
from typing import Any, NamedTuple

from django.core.management import CommandError
from django.db import connections, transaction
from django.db.migrations.executor import MigrationExecutor

from goiter_authz._maintenance.verify import Finding, expired_rows, find_damage, unreadable_findings
from goiter_authz.management._subcommand import Subcommand, add_json_option
from goiter_authz.models._references import policy_database

_FIXED = "fixed"
_FIXABLE = "for --fix"
_NEEDS_A_PERSON = "for a person"


class _Result(NamedTuple):
    """A finding, and what became of it. ``--json`` prints these field names."""

    kind: str
    text: str
    state: str


class VerifyCommand(Subcommand):
    """Find orphans, cycles, ties between tenants, rules that no longer fit, and damaged trees."""

    @staticmethod
    def add_arguments(parser: ArgumentParser) -> None:
        parser.add_argument(
            "--fix", action="store_true", help="Delete orphans and expired rows, and rebuild trees."
        )
        add_json_option(parser)

    def run(self, **options: Any) -> None:
        if options["fix"]:
            _require_migrated()
        with transaction.atomic(using=policy_database()):
            # An unreadable row may be a deny, so nothing else is checked or fixed beside one.
            unreadable = unreadable_findings()
            should_fix = options["fix"] and not unreadable
            expired_count = sum(rows.count() for rows in expired_rows())
            if should_fix:
                for rows in expired_rows():
                    rows.delete()
            findings = unreadable if unreadable else find_damage()
            results = _handle_findings(findings, should_fix)

        if options["json"]:
            as_dicts = [result._asdict() for result in results]
            self.write_json({"findings": as_dicts, "expired": expired_count})
        else:
            for result in results:
                self.write(f"{result.kind} ({result.state}): {result.text}")
            expired_label = "Expired rows purged" if should_fix else "Expired rows"
            self.write(f"Findings: {len(results):,}. {expired_label}: {expired_count:,}.")

        if unreadable:
            raise CommandError(
                f"Unreadable rows: {len(results):,}. Restore what they name, or delete them. "
                "Until then nothing else is checked or mended."
            )
        _fail_if_findings_remain(results)


def _require_migrated() -> None:
    executor = MigrationExecutor(connections[policy_database()])
    if executor.migration_plan(executor.loader.graph.leaf_nodes()):
        raise CommandError("Run 'migrate' first: until then, a row that is there can seem gone.")


def _handle_findings(findings: Iterable[Finding], should_fix: bool) -> list[_Result]:
    # A row can be found twice, as when both its object and its scope are gone.
    results_by_text = {}
    for finding in findings:
        if finding.fix is None:
            state = _NEEDS_A_PERSON
        elif should_fix:
            finding.fix()
            state = _FIXED
        else:
            state = _FIXABLE
        results_by_text[finding.text] = _Result(finding.kind, finding.text, state)
    return list(results_by_text.values())


def _fail_if_findings_remain(results: list[_Result]) -> None:
    remaining = [result for result in results if result.state != _FIXED]
    if not remaining:
        return
    message = f"Findings that remain: {len(remaining):,}."
    fixable = [result for result in remaining if result.state == _FIXABLE]
    if fixable:
        message += f" --fix mends {len(fixable):,} of them."
    raise CommandError(message)
