"""``manage.py authz check``."""

from argparse import ArgumentParser
from collections.abc import Iterator
from typing import Any, NamedTuple

from django.core.management import CommandError

from goiter_authz._core.exceptions import PolicyError
from goiter_authz._core.keys import RowRef
from goiter_authz._core.policy_warnings import collect_warnings
from goiter_authz._core.settings import get_setting
from goiter_authz._core.wording import escape_unprintable
from goiter_authz._engine.rules.file_rules import StorePolicy
from goiter_authz._engine.rules.rule_stores import configured_stores
from goiter_authz._engine.snapshot.reader import Snapshot
from goiter_authz._languages.dead_rules.likely_slips import slips_in_files
from goiter_authz._languages.files.document import Document, RuleSpec
from goiter_authz._languages.files.file_reader import files_in
from goiter_authz._languages.files.name_syntax import format_ref
from goiter_authz._languages.files.rule_file_parser import parse_rule_files
from goiter_authz._maintenance.dead_rules import (
    problems_in_files,
    problems_in_tables,
    slips_in_tables,
)
from goiter_authz._maintenance.lint import stale_rule_errors
from goiter_authz._maintenance.load import load
from goiter_authz.management._subcommand import Subcommand, add_json_option


class _CheckResult(NamedTuple):
    documents: list[Document]  # those that could be parsed
    errors: list[str]
    files: list[str]  # all that were read, valid or not


class CheckCommand(Subcommand):
    """Check these files or, with none given, the stores and the stored rules."""

    @staticmethod
    def add_arguments(parser: ArgumentParser) -> None:
        parser.add_argument("paths", nargs="*", help="JSON or YAML files, or folders of them.")
        add_json_option(parser)

    def run(self, **options: Any) -> None:
        if options["paths"]:
            with collect_warnings() as warnings:
                documents, errors, files = self._check_files(options["paths"])
        else:
            documents, errors, files = _check_stores()
            errors.extend(stale_rule_errors())
            warnings = [*problems_in_files(documents), *problems_in_tables()]
            if get_setting("STRICT_ACTIONS"):
                errors, warnings = errors + warnings, []
            warnings += [*slips_in_files(documents), *slips_in_tables()]
        skipped = sum(document.skipped for document in documents)

        if options["json"]:
            self.write_json(
                {"errors": errors, "warnings": warnings, "skipped": skipped, "files": files}
            )
        else:
            for file in files:
                self.write(f"Reading {escape_unprintable(file)}")
            self._report_as_text(errors, warnings, skipped)
        if errors:
            raise CommandError("The policy has errors.")

    def _check_files(self, paths: list[str]) -> _CheckResult:
        """A dry run of a load finds everything that a real one would refuse."""
        documents: list[Document] = []
        files: list[str] = []
        try:
            files = [str(file) for file in files_in(paths)]
            documents = parse_rule_files(files)
            load(documents, dry_run=True, progress=self.write_progress)
        except PolicyError as error:
            return _CheckResult(documents, str(error).splitlines(), files)
        return _CheckResult(documents, [], files)

    def _report_as_text(self, errors: list[str], warnings: list[str], skipped: int) -> None:
        for error in errors:
            self.write(f"error: {error}")
        for warning in warnings:
            self.write(f"warning: {warning}")
        self.write(f"Errors: {len(errors)}. Warnings: {len(warnings)}.")
        if skipped:
            self.write(f"Rules of other namespaces, skipped: {skipped:,}.")


def _check_stores() -> _CheckResult:
    """Read each store other than the database afresh, and look up all that its rules name."""
    documents: list[Document] = []
    errors: list[str] = []
    files: list[str] = []

    def report(where: str, message: str) -> None:
        errors.append(f"{where}: {message}")

    for source in configured_stores().others:
        try:
            files += source.store._files()
            policy = StorePolicy(source.store._documents())
        except PolicyError as error:
            errors.extend(str(error).splitlines())
            continue
        specs: list[RuleSpec] = []
        for document in policy.documents:
            documents.append(document)
            specs.extend(document.rules)
        policy.resolve(Snapshot(), specs, report)
        errors.extend(_missing_object_errors(specs))
    return _CheckResult(documents, list(dict.fromkeys(errors)), files)


def _missing_object_errors(specs: list[RuleSpec]) -> Iterator[str]:
    """One message for each object or scope that a rule names and the database does not have."""
    named: list[tuple[str, RowRef]] = []
    for spec in specs:
        for ref in (spec.obj, spec.scope):
            if isinstance(ref, RowRef):
                named.append((spec.where, ref))
    existing = Snapshot().relations_at(ref for _, ref in named)
    for where, ref in named:
        if ref not in existing:
            yield f"{where}: There is no {format_ref(ref)}."
