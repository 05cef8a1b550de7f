"""``manage.py authz load``."""

from argparse import ArgumentParser
from collections import Counter
from pathlib import Path
from typing import Any

from goiter_authz._core.wording import escape_unprintable
from goiter_authz._languages.files.file_reader import files_in
from goiter_authz._languages.files.rule_file_parser import parse_rule_files
from goiter_authz._maintenance.load import LoadReport, load
from goiter_authz.management._subcommand import Subcommand, add_json_option

_SIGN_BY_OUTCOME = {"added": "+", "changed": "~", "removed": "-", "kept": "!"}


class LoadCommand(Subcommand):
    """Load rule files into the database: all of them, or nothing."""

    @staticmethod
    def add_arguments(parser: ArgumentParser) -> None:
        parser.add_argument("paths", nargs="+", help="JSON or YAML files, or folders of them.")
        parser.add_argument("--dry-run", action="store_true", help="Only print the difference.")
        parser.add_argument(
            "--prune", action="store_true", help="Remove what earlier loads made and is now gone."
        )
        parser.add_argument("--source", help="Mark the rows with this name, not the file's path.")
        parser.add_argument(
            "--replaces",
            action="append",
            default=[],
            metavar="SOURCE",
            help="Take over the rows that were loaded from this file, folder or name.",
        )
        parser.add_argument(
            "--adopt",
            action="store_true",
            help="Take over groups and roles that no load made. Accept names that changed hands.",
        )
        add_json_option(parser)

    def run(self, **options: Any) -> None:
        files = files_in(options["paths"])
        if not options["json"]:
            for file in files:
                self.write(f"Reading {escape_unprintable(file)}")
        documents = parse_rule_files(files)
        report = load(
            documents,
            source=options["source"],
            folders=[path for path in options["paths"] if Path(path).is_dir()],
            replaces=options["replaces"],
            pruning=options["prune"],
            adopting=options["adopt"],
            dry_run=options["dry_run"],
            progress=self.write_progress,
        )
        skipped = sum(document.skipped for document in documents)
        if options["json"]:
            self._report_as_json(report, [str(file) for file in files], skipped, options["dry_run"])
        else:
            self._list_changes(report)
            self._summarize(report, skipped, options["dry_run"])
            self._name_suspect_sources(report)

    def _report_as_json(
        self, report: LoadReport, files: list[str], skipped: int, dry_run: bool
    ) -> None:
        self.write_json(
            {
                **_count_outcomes(report),
                "skipped": skipped,
                "stale": report.stale,
                "dry_run": dry_run,
                "warnings": list(report.warnings),
                "changes": [change._asdict() for change in report.changes if change.text],
                "files": files,
                "other_sources": [other._asdict() for other in report.other_sources],
            }
        )

    def _list_changes(self, report: LoadReport) -> None:
        described = [change for change in report.changes if change.text]
        for outcome, kind, text in described:
            line = f"{_SIGN_BY_OUTCOME[outcome]} {kind}: {escape_unprintable(text)}"
            if outcome == "kept":
                line += " (kept, since something else uses it)"
            self.write(line)
        undescribed_count = len(report.changes) - len(described)
        if undescribed_count:
            self.write(f"... and {undescribed_count:,} more.")

    def _summarize(self, report: LoadReport, skipped: int, dry_run: bool) -> None:
        counts = _count_outcomes(report)
        summary = (
            f"{counts['added']:,} added, {counts['changed']:,} changed, "
            f"{counts['removed']:,} removed."
        )
        if dry_run:
            summary += " This was a dry run: nothing is stored."
        self.write(summary)
        if skipped:
            self.write(f"Rules of other namespaces, skipped: {skipped:,}.")
        for warning in report.warnings:
            self.write(f"warning: {warning}")
        if report.stale:
            self.write(f"Loaded earlier and no longer in the files: {report.stale:,}. Use --prune.")

    def _name_suspect_sources(self, report: LoadReport) -> None:
        suspects = [other for other in report.other_sources if other.suspect]
        for other in suspects:
            source = escape_unprintable(other.source)
            self.write(f"Rows still in force from {source}: {other.rows:,}.")
        if suspects:
            self.write("If these files take the place of such a source, add --replaces SOURCE.")


def _count_outcomes(report: LoadReport) -> dict[str, int]:
    counts = Counter(change.what for change in report.changes)
    return {outcome: counts[outcome] for outcome in _SIGN_BY_OUTCOME}
