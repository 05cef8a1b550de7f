"""``manage.py authz import-guardian`` and ``import-permissions``."""

from __future__ import annotations

from abc import abstractmethod
from argparse import ArgumentParser
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import asdict, dataclass, field
from math import ceil
from typing import TYPE_CHECKING, Any, NamedTuple

from django.apps import apps
from django.contrib.auth.backends import ModelBackend
from django.core.management import CommandError
from django.db import transaction

from goiter_authz import authz
from goiter_authz._core.keys import Key
from goiter_authz._core.user_model import user_model
from goiter_authz._core.wording import escape_unprintable
from goiter_authz._engine.membership_filters import users_with_flag
from goiter_authz._maintenance.import_sources import (
    PermissionInfo,
    SourceTable,
    guardian_tables,
    permission_tables,
)
from goiter_authz._maintenance.importers import Importer
from goiter_authz.management._subcommand import Subcommand, add_json_option
from goiter_authz.models import RoleAccess
from goiter_authz.models._references import policy_database, unfiltered

if TYPE_CHECKING:
    from django.contrib.auth.models import _User  # the stubs' name for the project's user model

_MAX_EXAMPLES = 20
_USERS_PER_PROGRESS_LINE = 50
_WHOLE_MODEL = "all"  # stands in for the objects' keys where a permission is on a model


class _Answers(NamedTuple):
    """The keys of the objects on which a user has one permission, in each system."""

    old: set[Key]
    new: set[Key]


@dataclass
class _Comparison:
    """How the old and the new answers differ. ``--json`` prints these field names."""

    users: int = 0
    same: int = 0
    lost: int = 0
    gained: int = 0
    examples: list[str] = field(default_factory=list)

    def add(self, username: str, permission_name: str, answers: _Answers) -> None:
        lost = answers.old - answers.new
        gained = answers.new - answers.old
        self.same += len(answers.old & answers.new)
        self.lost += len(lost)
        self.gained += len(gained)
        if lost:
            self._add_example(f"lost: {username} {permission_name} on {min(lost)}")
        if gained:
            self._add_example(f"gained: {username} {permission_name} on {min(gained)}")

    def _add_example(self, line: str) -> None:
        if len(self.examples) < _MAX_EXAMPLES:
            self.examples.append(escape_unprintable(line))


class _ImportCommand(Subcommand):
    """Imports some tables, then asks both systems about a sample of users and compares."""

    @staticmethod
    def add_arguments(parser: ArgumentParser) -> None:
        parser.add_argument(
            "--dry-run",
            action="store_true",
            help="Report, and store nothing. It locks the objects.",
        )
        parser.add_argument(
            "--compare", type=int, default=200, metavar="N", help="Users to compare; 0 is all."
        )
        add_json_option(parser)

    @abstractmethod
    def source_tables(self) -> Iterable[SourceTable]: ...

    @abstractmethod
    def ask_both_systems(self, user: _User, permission: PermissionInfo) -> _Answers: ...

    def run(self, **options: Any) -> None:
        dry_run = options["dry_run"]
        importer = Importer(self.write_progress)
        rules_before = unfiltered(RoleAccess).count()
        # A real run has no outer transaction, so that each batch is committed as it is done.
        with _rolled_back() if dry_run else nullcontext():
            for table in self.source_tables():
                importer.import_table(table)
            rules_added = unfiltered(RoleAccess).count() - rules_before
            comparison = self._compare(importer, sample_size=options["compare"])

        if options["json"]:
            self.write_json(
                {
                    "read": importer.rows_read,
                    "added": rules_added,
                    **asdict(comparison),
                    "skipped": importer.skipped,
                    "dry_run": dry_run,
                }
            )
        else:
            self._report_as_text(importer, rules_added, comparison)
            if dry_run:
                self.write("This was a dry run: nothing is stored.")
        if comparison.lost:
            raise CommandError(
                "Some of the old answers do not hold. Look at them before you switch."
            )

    def _compare(self, importer: Importer, sample_size: int) -> _Comparison:
        permissions = importer.affected_permissions()
        comparison = _Comparison()
        for user in _sample_of_users(sample_size, excluded_key=importer.anonymous_user_key):
            with authz.cached():
                for permission in permissions:
                    answers = self.ask_both_systems(user, permission)
                    comparison.add(user.get_username(), permission.name, answers)
            comparison.users += 1
            if comparison.users % _USERS_PER_PROGRESS_LINE == 0:
                self.write_progress(f"Users compared: {comparison.users:,}")
        return comparison

    def _report_as_text(
        self, importer: Importer, rules_added: int, comparison: _Comparison
    ) -> None:
        self.write(f"Rows read: {importer.rows_read:,}. Rules added: {rules_added:,}.")
        for reason, count in importer.skipped.items():
            self.write(f"Skipped, since {reason}: {count:,}.")
        for example in comparison.examples:
            self.write(example)
        self.write(
            f"Users: {comparison.users:,}. Same: {comparison.same:,}. "
            f"Lost: {comparison.lost:,}. Gained: {comparison.gained:,}."
        )


@contextmanager
def _rolled_back() -> Iterator[None]:
    with transaction.atomic(using=policy_database()):
        yield
        transaction.set_rollback(True, using=policy_database())


def _sample_of_users(sample_size: int, excluded_key: object) -> Iterator[_User]:
    """At most so many users, spread evenly over the table. A size of 0 gives all of them.

    Inactive users and superusers are left out, since no rule changes their answers.
    """
    is_active = users_with_flag("is_active", True, default=True)
    is_not_superuser = users_with_flag("is_superuser", False, default=False)
    users = (
        unfiltered(user_model())
        .filter(is_active & is_not_superuser)
        .exclude(pk=excluded_key)
        .order_by("pk")
    )
    step = 1
    if sample_size > 0:
        step = max(1, ceil(users.count() / sample_size))
    keys = list(users.values_list("pk", flat=True))
    for key in keys[::step]:
        yield users.get(pk=key)


class ImportGuardianCommand(_ImportCommand):
    """Make a rule of each of django-guardian's object permissions, and compare the answers."""

    def source_tables(self) -> Iterable[SourceTable]:
        if not apps.is_installed("guardian"):
            raise CommandError("Keep 'guardian' in INSTALLED_APPS until the import is done.")
        return guardian_tables()

    def ask_both_systems(self, user: _User, permission: PermissionInfo) -> _Answers:
        from guardian.shortcuts import get_objects_for_user

        all_objects = unfiltered(permission.model)
        # Given an app label, guardian fails where two models share the codename.
        codename = permission.name.partition(".")[2]
        old = get_objects_for_user(user, codename, all_objects, accept_global_perms=False)
        new = authz.permitted(user, permission.name, all_objects)
        return _Answers(
            old=set(old.values_list("pk", flat=True)), new=set(new.values_list("pk", flat=True))
        )


class ImportPermissionsCommand(_ImportCommand):
    """Make a rule at ROOT of each of Django's model permissions, and compare the answers."""

    def source_tables(self) -> Iterable[SourceTable]:
        return permission_tables()

    def ask_both_systems(self, user: _User, permission: PermissionInfo) -> _Answers:
        answers = _Answers(old=set(), new=set())
        if ModelBackend().has_perm(user, permission.name):
            answers.old.add(_WHOLE_MODEL)
        if authz.can(user, permission.name):
            answers.new.add(_WHOLE_MODEL)
        return answers
