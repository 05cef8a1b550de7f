"""``manage.py authz dump``."""

import json
import os
import shutil
from argparse import ArgumentParser
from pathlib import Path
from typing import Any

import yaml
from django.core.management import CommandError

from goiter_authz._languages.files.file_reader import JSON_SUFFIXES, MAX_BYTES, YAML_SUFFIXES
from goiter_authz._languages.files.name_syntax import parse_scope
from goiter_authz._languages.files.yaml_scalars import needs_quotes
from goiter_authz._maintenance.dump import dump
from goiter_authz.management._subcommand import Subcommand, add_json_option, get_object


class DumpCommand(Subcommand):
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
        add_json_option(parser)

    def run(self, **options: Any) -> None:
        within = parse_scope(options["scope"]) if options["scope"] else None
        if within is not None:
            get_object(options["scope"])  # a mistyped scope is an error, not an empty dump
        data = dump(within, groups=not options["no_groups"], warn=self._warn)

        output = Path(options["output"]) if options["output"] else None
        # A file is written as UTF-8, but standard output may have any encoding.
        ascii_only = output is None
        as_yaml = not options["json"] and _wants_yaml(options["format"], output)
        if as_yaml:
            text = yaml.dump(data, Dumper=_Dumper, sort_keys=False, allow_unicode=not ascii_only)
        else:
            text = json.dumps(data, indent=1, ensure_ascii=ascii_only) + "\n"

        if output is None:
            self.write(text)
        else:
            _replace_file(output, text)

        other_suffixes = JSON_SUFFIXES if as_yaml else YAML_SUFFIXES
        if output is not None and output.suffix.lower() in other_suffixes:
            self._warn(f"{output} is named for the other format. Rename it before you load it.")
        if len(text.encode()) > MAX_BYTES:
            self._warn(
                f"The dump is over {MAX_BYTES // 2**20} MiB, which is more than one file may hold. "
                "Split it before you load it."
            )

    def _warn(self, message: str) -> None:
        self.write_progress(f"warning: {message}")


def _wants_yaml(format_name: str | None, output: Path | None) -> bool:
    if format_name:
        return format_name == "yaml"
    return output is not None and output.suffix.lower() in YAML_SUFFIXES


def _replace_file(path: Path, text: str) -> None:
    """Write a hidden file and rename it, so that a FileStore never reads half a policy."""
    try:
        if path.exists() and not path.is_file():
            path.write_text(text, encoding="utf-8")  # a pipe or a device must not be replaced
            return
        real_path = Path(os.path.realpath(path))  # a symlink stays, and its file gets the dump
        temporary_path = real_path.with_name(f".{real_path.name}.new")
        with temporary_path.open("w", encoding="utf-8") as file:
            if real_path.exists():
                shutil.copymode(real_path, temporary_path)
            file.write(text)
        temporary_path.replace(real_path)
    except OSError as error:
        raise CommandError(f"{path} cannot be written: {error.strerror}.") from None


# The C dumper is faster, but not every build of PyYAML has it.
class _Dumper(getattr(yaml, "CSafeDumper", yaml.SafeDumper)):  # type: ignore[misc]
    def ignore_aliases(self, data: object) -> bool:
        """Write a repeated value out in full, so that each rule can be read and edited alone."""
        return True

    def represent_text(self, text: str) -> object:
        """PyYAML quotes only what its own loaders would misread, and ours reads differently."""
        style = '"' if needs_quotes(text) else None
        return self.represent_scalar("tag:yaml.org,2002:str", text, style=style)


_Dumper.add_representer(str, _Dumper.represent_text)
