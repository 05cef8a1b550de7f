"""``manage.py authz import-guardian`` and ``import-permissions``."""

from abc import abstractmethod
from argparse import ArgumentParser
from collections.abc import Iterable
from typing import Any

from django.apps import apps
from django.core.management import CommandError
from django.db import transaction

from goiter_authz._maintenance.import_comparison import Comparer, Comparison
from goiter_authz._maintenance.import_sources import (
    SourceTable,
    guardian_tables,
    permission_tables,
)
from goiter_authz._maintenance.importers import Importer
from goiter_authz._maintenance.old_permissions import OldPermissions, project_checks_objects
from goiter_authz.management._subcommand import Subcommand, add_json_option
from goiter_authz.models import RoleAccess
from goiter_authz.models._references import policy_database, unfiltered

_MODEL_PERMISSIONS_WARNING = (
    "Warning: model permissions would count on every object, in every tenant. Under DRF's "
    "DjangoObjectPermissions, users hold them only to reach the check of each object. If that is "
    "so here, do not import them, and leave MODEL_PERMISSIONS off."
)
_STOPPED_BY_GAINS = (
    "Some users would be allowed more than they were, so nothing is stored. If every gain is "
    "intended, run the command again with --accept-gains."
)


class _ImportCommand(Subcommand):
    """Imports some tables, compares the old and the new answers, and undoes it all on a gain."""

    @staticmethod
    def add_arguments(parser: ArgumentParser) -> None:
        parser.add_argument(
            "--dry-run",
            action="store_true",
            help="Report, and store nothing. It locks the objects.",
        )
        parser.add_argument(
            "--accept-gains",
            action="store_true",
            help="Store the rules even if they allow somebody more than before.",
        )
        parser.add_argument(
            "--compare",
            type=int,
            default=200,
            metavar="N",
            help="Users to check for lost access; 0 is all. All are checked for gains.",
        )
        add_json_option(parser)

    @abstractmethod
    def source_tables(self) -> Iterable[SourceTable]: ...

    @abstractmethod
    def comparer(self, importer: Importer) -> Comparer: ...

    def run(self, **options: Any) -> None:
        dry_run = options["dry_run"]
        accept_gains = options["accept_gains"]
        importer = Importer(self.write_progress)

        if accept_gains and not dry_run:
            # Nothing will be undone, so each batch commits, and frees its objects, as it is done.
            rules_added, comparison = self._import_and_compare(importer, options["compare"])
        else:
            with transaction.atomic(using=policy_database()):
                rules_added, comparison = self._import_and_compare(importer, options["compare"])
                if dry_run or comparison.gained:
                    transaction.set_rollback(True, using=policy_database())

        is_stopped = comparison.gained > 0 and not accept_gains
        if is_stopped:
            rules_added = 0
        if options["json"]:
            self._report_as_json(importer, rules_added, comparison, dry_run, is_stopped)
        else:
            self._report_as_text(importer, rules_added, comparison, dry_run)

        if is_stopped:
            raise CommandError(_STOPPED_BY_GAINS)
        if comparison.lost:
            raise CommandError(
                "Some of the old answers do not hold. Look at them before you switch."
            )

    def _import_and_compare(self, importer: Importer, sample_size: int) -> tuple[int, Comparison]:
        """Return the number of rules added, and the comparison."""
        rules_before = unfiltered(RoleAccess).count()
        for table in self.source_tables():
            importer.import_table(table)
        rules_added = unfiltered(RoleAccess).count() - rules_before
        return rules_added, self.comparer(importer).compare(sample_size, self.write_progress)

    def _report_as_json(
        self,
        importer: Importer,
        rules_added: int,
        comparison: Comparison,
        dry_run: bool,
        is_stopped: bool,
    ) -> None:
        self.write_json(
            {
                "read": importer.rows_read,
                "added": rules_added,
                "users": comparison.users,
                "same": comparison.same,
                "lost": comparison.lost,
                "gained": comparison.gained,
                "gained_by_permission": comparison.gained_by_permission,
                "examples": comparison.examples,
                "skipped": importer.skipped,
                "dry_run": dry_run,
                "stopped": is_stopped,
            }
        )
        if comparison.widens_model_permissions:
            self.write_progress(_MODEL_PERMISSIONS_WARNING)

    def _report_as_text(
        self, importer: Importer, rules_added: int, comparison: Comparison, dry_run: bool
    ) -> None:
        self.write(f"Rows read: {importer.rows_read:,}. Rules added: {rules_added:,}.")
        for reason, count in importer.skipped.items():
            self.write(f"Skipped, since {reason}: {count:,}.")
        for example in comparison.examples:
            self.write(example)
        for permission_name, count in sorted(comparison.gained_by_permission.items()):
            self.write(f"Gains of {permission_name}: {count:,}.")
        self.write(
            f"Users: {comparison.users:,}. Same: {comparison.same:,}. "
            f"Lost: {comparison.lost:,}. Gained: {comparison.gained:,}."
        )
        if comparison.widens_model_permissions:
            self.write(_MODEL_PERMISSIONS_WARNING)
        if dry_run:
            self.write("This was a dry run: nothing is stored.")


class ImportGuardianCommand(_ImportCommand):
    """Make a rule of each of django-guardian's object permissions, unless somebody would gain."""

    def source_tables(self) -> Iterable[SourceTable]:
        if not apps.is_installed("guardian"):
            raise CommandError("Keep 'guardian' in INSTALLED_APPS until the import is done.")
        return guardian_tables()

    def comparer(self, importer: Importer) -> Comparer:
        return Comparer(
            OldPermissions(),
            importer.all_permissions(),
            kept_on_objects=importer.affected_permissions(),
        )


class ImportPermissionsCommand(_ImportCommand):
    """Make a rule at ROOT of each of Django's model permissions, unless somebody would gain."""

    def source_tables(self) -> Iterable[SourceTable]:
        return permission_tables()

    def comparer(self, importer: Importer) -> Comparer:
        old = OldPermissions()
        return Comparer(
            old,
            importer.permissions_beside(old.all_model_permissions()),
            kept_on_models=importer.affected_permissions(),
            model_permissions_covered_objects=not project_checks_objects(),
        )
