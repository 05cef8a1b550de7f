"""import-guardian and import-permissions."""

from abc import abstractmethod
from argparse import ArgumentParser
from collections.abc import Iterable
from contextlib import ExitStack
from typing import Any

from django.apps import apps
from django.contrib.auth.backends import ModelBackend
from django.core.management import CommandError
from django.db import transaction

from goiter_authz import authz
from goiter_authz._core.user_model import user_model
from goiter_authz._core.wording import escape_unprintable
from goiter_authz._engine.membership_filters import users_with_flag
from goiter_authz._maintenance import importers as importing
from goiter_authz._maintenance.importers import Meaning
from goiter_authz.management._subcommand import Task, add_json
from goiter_authz.models import RoleAccess
from goiter_authz.models._references import policy_database, unfiltered

_SHOWN = 20


class _Importing(Task):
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
        add_json(parser)

    @abstractmethod
    def tables(self) -> Iterable[importing.Table]: ...

    @abstractmethod
    def answers(self, user: Any, meaning: Meaning) -> tuple[set[Any], set[Any]]:
        """What the user could do it to before, and what they can now."""

    def run(self, **options: Any) -> None:
        work, before = importing.Import(self.progress), unfiltered(RoleAccess).count()
        with ExitStack() as stack:
            if options["dry_run"]:
                stack.enter_context(transaction.atomic(using=policy_database()))
                stack.callback(transaction.set_rollback, True, using=policy_database())
            for table in self.tables():
                work.run(table)
            report = {"read": work.read, "added": unfiltered(RoleAccess).count() - before}
            found = self._compare(work, options["compare"])
        if options["json"]:
            self.json(report | found | {"skipped": work.skipped, "dry_run": options["dry_run"]})
        else:
            self.say("Rows read: {read:,}. Rules added: {added:,}.".format(**report))
            for why, count in work.skipped.items():
                self.say(f"Skipped, since {why}: {count:,}.")
            for line in found["examples"]:
                self.say(line)
            counts = ("users", "same", "lost", "gained")
            self.say(" ".join(f"{name.title()}: {found[name]:,}." for name in counts))
            if options["dry_run"]:
                self.say("This was a dry run: nothing is stored.")
        if found["lost"]:
            raise CommandError(
                "Some of the old answers do not hold. Look at them before you switch."
            )

    def _compare(self, work: importing.Import, most: int) -> dict[str, Any]:
        ordinary = users_with_flag("is_active", True, default=True)
        ordinary &= users_with_flag("is_superuser", False, default=False)
        users = unfiltered(user_model()).filter(ordinary).exclude(pk=work.anonymous).order_by("pk")
        every = max(1, -(-users.count() // most)) if most > 0 else 1
        affected = work.affected()
        found: dict[str, Any] = {"users": 0, "same": 0, "lost": 0, "gained": 0, "examples": []}
        for key in list(users.values_list("pk", flat=True))[::every]:
            user = users.get(pk=key)
            with authz.cached():
                for meaning in affected:
                    old, new = self.answers(user, meaning)
                    found["same"] += len(old & new)
                    for what, keys in ("lost", old - new), ("gained", new - old):
                        found[what] += len(keys)
                        if keys and len(found["examples"]) < _SHOWN:
                            line = f"{what}: {user.get_username()} {meaning.name} on {min(keys)}"
                            found["examples"].append(escape_unprintable(line))
            found["users"] += 1
            if found["users"] % 50 == 0:
                self.progress(f"Users compared: {found['users']:,}")
        return found


class Guardian(_Importing):
    """Make a rule of each of django-guardian's object permissions, and compare the answers."""

    def tables(self) -> Iterable[importing.Table]:
        if not apps.is_installed("guardian"):
            raise CommandError("Keep 'guardian' in INSTALLED_APPS until the import is done.")
        return importing.guardian_tables()

    def answers(self, user: Any, meaning: Meaning) -> tuple[set[Any], set[Any]]:
        from guardian.shortcuts import get_objects_for_user

        # Given an app label, guardian fails where two models share the codename.
        every, codename = unfiltered(meaning.model), meaning.name.partition(".")[2]
        old = get_objects_for_user(user, codename, every, accept_global_perms=False)
        new = authz.permitted(user, meaning.name, every)
        return set(old.values_list("pk", flat=True)), set(new.values_list("pk", flat=True))


class Permissions(_Importing):
    """Make a rule at ROOT of each of Django's model permissions, and compare the answers."""

    def tables(self) -> Iterable[importing.Table]:
        return importing.permission_tables()

    def answers(self, user: Any, meaning: Meaning) -> tuple[set[Any], set[Any]]:
        old = ModelBackend().has_perm(user, meaning.name)
        new = authz.can(user, meaning.name)
        return {"all"} if old else set(), {"all"} if new else set()
