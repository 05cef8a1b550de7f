"""explain and who."""

from argparse import ArgumentParser
from typing import Any

from django.contrib.auth.models import AnonymousUser
from django.core.management import CommandError

from goiter_authz import authz
from goiter_authz._core.user_model import user_model
from goiter_authz._core.wording import escape_unprintable
from goiter_authz._engine.rules.name_lookup import NameLookup
from goiter_authz._engine.snapshot.reader import Snapshot
from goiter_authz._languages.files.name_syntax import Name, model_named
from goiter_authz.management._subcommand import Task, add_json, stored_row
from goiter_authz.models._references import unfiltered


def _target(text: str | None) -> Any:
    if text is None:
        return None
    return stored_row(text) if ":" in text else model_named(text).model


def _action(text: str) -> str:
    if text == "*":
        raise CommandError("'*' belongs in rules. Name one action.")
    return text


class Explain(Task):
    """Say whether a user may do something, and why."""

    @staticmethod
    def add_arguments(parser: ArgumentParser) -> None:
        parser.add_argument("user", help="A username, or - for an anonymous user.")
        parser.add_argument("action")
        parser.add_argument("target", nargs="?", metavar="app.Model[:pk]")
        parser.add_argument("--scope", metavar="app.Model:pk")
        add_json(parser)

    def run(self, **options: Any) -> None:
        user, name = AnonymousUser(), Name("user", options["user"])
        if name.name != "-":
            user = unfiltered(user_model()).get(pk=NameLookup(Snapshot(), [name]).find(name).key)
        scope = options["scope"] and stored_row(options["scope"])
        decision = authz.explain(
            user, _action(options["action"]), _target(options["target"]), scope=scope
        )
        if not options["json"]:
            self.say(str(decision))
            return
        paths = ("group_path", "target_path", "scope_path")
        self.json(
            {
                "allowed": decision.allowed,
                "rule": decision.rule and {"id": decision.rule.pk, "text": str(decision.rule)},
                **{path: [str(each) for each in getattr(decision, path)] for path in paths},
                "text": str(decision),
            }
        )


class Who(Task):
    """List the users who may do something."""

    @staticmethod
    def add_arguments(parser: ArgumentParser) -> None:
        parser.add_argument("action")
        parser.add_argument("target", metavar="app.Model[:pk]")
        add_json(parser)

    def run(self, **options: Any) -> None:
        users = authz.who_can(_action(options["action"]), _target(options["target"]))
        found = sorted(map(str, users.values_list(users.model.USERNAME_FIELD, flat=True)))
        if options["json"]:
            self.json(found)
        for name in () if options["json"] else found:
            self.say(escape_unprintable(name))
