"""load, dump and check."""

import json
from argparse import ArgumentParser
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import yaml
from django.core.management import CommandError

from goiter_authz._core.exceptions import PolicyError
from goiter_authz._core.keys import RowRef
from goiter_authz._core.wording import escape_unprintable
from goiter_authz._engine.rules.rule_stores import Policy, configured_stores
from goiter_authz._engine.snapshot.reader import Snapshot
from goiter_authz._languages.files import rule_file_parser as documents
from goiter_authz._languages.files.name_syntax import format_ref, scope
from goiter_authz._languages.files.rule_file_parser import Document
from goiter_authz._maintenance import dump as dumping
from goiter_authz._maintenance import lint as linting
from goiter_authz._maintenance import load as loading
from goiter_authz.management._subcommand import Task, add_json, stored_row

_SIGNS = {"added": "+", "changed": "~", "removed": "-", "kept": "!"}


class Load(Task):
    """Load rule files into the database: all of them, or nothing."""

    @staticmethod
    def add_arguments(parser: ArgumentParser) -> None:
        parser.add_argument("paths", nargs="+", help="JSON or YAML files, or folders of them.")
        parser.add_argument("--dry-run", action="store_true", help="Only print the difference.")
        parser.add_argument(
            "--prune", action="store_true", help="Remove what earlier loads made and is now gone."
        )
        parser.add_argument("--source", help="Mark the rows with this name, not the file's path.")
        add_json(parser)

    def run(self, **options: Any) -> None:
        found = documents.from_files(options["paths"])
        report = loading.load(
            found,
            source=options["source"],
            folders=[each for each in options["paths"] if Path(each).is_dir()],
            pruning=options["prune"],
            dry_run=options["dry_run"],
            progress=self.progress,
        )
        counts = Counter(change.what for change in report.changes)
        totals = {what: counts[what] for what in _SIGNS}
        skipped = sum(document.skipped for document in found)
        spelt = [change for change in report.changes if change.text]
        if options["json"]:
            more = {"skipped": skipped, "stale": report.stale, "dry_run": options["dry_run"]}
            self.json(totals | more | {"changes": [change._asdict() for change in spelt]})
            return
        for what, kind, text in spelt:
            why = " (kept, since something else uses it)" * (what == "kept")
            self.say(f"{_SIGNS[what]} {kind}: {escape_unprintable(text)}{why}")
        if len(spelt) < len(report.changes):
            self.say(f"... and {len(report.changes) - len(spelt):,} more.")
        summary = ", ".join(f"{totals[what]:,} {what}" for what in ("added", "changed", "removed"))
        self.say(f"{summary}." + " This was a dry run: nothing is stored." * options["dry_run"])
        if skipped:
            self.say(f"Rules of other namespaces, skipped: {skipped:,}.")
        if report.stale:
            self.say(f"Loaded earlier and no longer in the files: {report.stale:,}. Use --prune.")


class Dump(Task):
    """Write the stored roles, groups and rules as a rule file."""

    @staticmethod
    def add_arguments(parser: ArgumentParser) -> None:
        parser.add_argument(
            "--scope", metavar="app.Model:pk", help="Only what is scoped within it."
        )
        parser.add_argument(
            "--format", choices=["json", "yaml"], help="By default, as --output ends."
        )
        parser.add_argument("--output", "-o", help="A file to write, in place of standard output.")
        parser.add_argument("--no-groups", action="store_true", help="For a FileStore.")
        add_json(parser)

    def run(self, **options: Any) -> None:
        within = scope(options["scope"]) if options["scope"] else None
        if within:
            stored_row(options["scope"])
        data = dumping.dump(within, groups=not options["no_groups"])
        output = options["output"] and Path(options["output"])
        is_yaml = options["format"] == "yaml" or (
            not options["format"] and output and output.suffix in (".yaml", ".yml")
        )
        if is_yaml and not options["json"]:
            text = yaml.dump(data, Dumper=_Dumper, sort_keys=False, allow_unicode=bool(output))
        else:
            text = json.dumps(data, indent=1, ensure_ascii=not output) + "\n"
        if not output:
            self.say(text)
            return
        draft = output.with_name(f".{output.name}.new")  # a FileStore may be watching
        try:
            draft.write_text(text, encoding="utf-8")
            draft.replace(output)
        except OSError as error:
            raise CommandError(f"{output} cannot be written: {error.strerror}.") from None


class _Dumper(getattr(yaml, "CSafeDumper", yaml.SafeDumper)):  # type: ignore[misc]
    def ignore_aliases(self, data: object) -> bool:
        return True


class Check(Task):
    """Check these files or, with none given, the stores and the stored rules."""

    @staticmethod
    def add_arguments(parser: ArgumentParser) -> None:
        parser.add_argument("paths", nargs="*", help="JSON or YAML files, or folders of them.")
        add_json(parser)

    def run(self, **options: Any) -> None:
        self.errors: list[str] = []
        found = self._files(options["paths"]) if options["paths"] else self._stores()
        actions = list(_actions(found))
        if not options["paths"]:
            self.errors += linting.misfits()
            actions += linting.stored_actions()
        warnings = list(linting.likely_typos(actions))
        skipped = sum(document.skipped for document in found)
        if options["json"]:
            self.json({"errors": self.errors, "warnings": warnings, "skipped": skipped})
        else:
            for label, lines in ("error", self.errors), ("warning", warnings):
                for line in lines:
                    self.say(f"{label}: {line}")
            self.say(f"Errors: {len(self.errors)}. Warnings: {len(warnings)}.")
            if skipped:
                self.say(f"Rules of other namespaces, skipped: {skipped:,}.")
        if self.errors:
            raise CommandError("The policy has errors.")

    def _files(self, paths: list[str]) -> list[Document]:
        found: list[Document] = []
        try:
            found = documents.from_files(paths)
            loading.load(found, dry_run=True, progress=self.progress)
        except PolicyError as error:
            self.errors += str(error).splitlines()
        return found

    def _stores(self) -> list[Document]:
        found: list[Document] = []
        for source in configured_stores().others:
            try:
                policy = Policy(source.store._documents())
            except PolicyError as error:
                self.errors += str(error).splitlines()
                continue
            found += policy.documents
            specs = [spec for document in policy.documents for spec in document.rules]
            policy.resolve(Snapshot(), specs, lambda *parts: self.errors.append(": ".join(parts)))
            there = Snapshot().relations_at(
                r for s in specs for r in (s.obj, s.scope) if isinstance(r, RowRef)
            )
            self.errors += [
                f"{spec.where}: There is no {format_ref(ref)}."
                for spec in specs
                for ref in (spec.obj, spec.scope)
                if isinstance(ref, RowRef) and ref not in there
            ]
        self.errors = list(dict.fromkeys(self.errors))
        return found


def _actions(found: list[Document]) -> Iterator[tuple[str, str]]:
    for document in found:
        yield from ((spec.where, spec.action) for spec in document.rules if spec.action)
        yield from ((role.where, action) for role in document.roles for action in role.content)
