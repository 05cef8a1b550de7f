"""``manage.py authz explain`` and ``who``."""

from argparse import ArgumentParser
from typing import Any

from django.contrib.auth import get_user_model
from django.contrib.auth.models import AnonymousUser
from django.core.management import CommandError
from django.db.models import Model

from goiter_authz import authz
from goiter_authz._core.constants import Accessor
from goiter_authz._core.user_model import user_model
from goiter_authz._core.wording import escape_unprintable
from goiter_authz._engine.rules.name_lookup import NameLookup
from goiter_authz._engine.snapshot.reader import Snapshot
from goiter_authz._languages.files.name_syntax import Name, model_named
from goiter_authz.management._subcommand import Subcommand, add_json_option, get_object
from goiter_authz.models._references import unfiltered


class ExplainCommand(Subcommand):
    """Say whether a user may do something, and why."""

    @staticmethod
    def add_arguments(parser: ArgumentParser) -> None:
        parser.add_argument("user", help="A username, or - for an anonymous user.")
        parser.add_argument("action")
        parser.add_argument("target", nargs="?", metavar="app.Model[:pk]")
        parser.add_argument("--scope", metavar="app.Model:pk")
        add_json_option(parser)

    def run(self, **options: Any) -> None:
        user = _get_user(options["user"])
        scope = options["scope"]
        if scope:
            scope = get_object(scope)
        action = _require_one_action(options["action"])
        target = None if options["target"] is None else _get_target(options["target"])
        decision = authz.explain(user, action, target, scope=scope)

        if not options["json"]:
            self.write(str(decision))
            return
        rule = None
        if decision.rule is not None:
            rule = {"id": decision.rule.pk, "text": str(decision.rule)}
        self.write_json(
            {
                "allowed": decision.allowed,
                "rule": rule,
                "group_path": [str(step) for step in decision.group_path],
                "target_path": [str(step) for step in decision.target_path],
                "scope_path": [str(step) for step in decision.scope_path],
                "text": str(decision),
            }
        )


class WhoCommand(Subcommand):
    """List the users who may do something."""

    @staticmethod
    def add_arguments(parser: ArgumentParser) -> None:
        parser.add_argument("action")
        parser.add_argument("target", metavar="app.Model[:pk]")
        add_json_option(parser)

    def run(self, **options: Any) -> None:
        action = _require_one_action(options["action"])
        users = authz.who_can(action, _get_target(options["target"]))
        stored_names = users.values_list(get_user_model().USERNAME_FIELD, flat=True)
        usernames = sorted(str(name) for name in stored_names)
        if options["json"]:
            self.write_json(usernames)
            return
        for username in usernames:
            self.write(escape_unprintable(username))


def _get_user(username: str) -> Accessor:
    if username == "-":
        return AnonymousUser()
    # Looked up as a rule file's names are, so that letter case counts on every database.
    name = Name("user", username)
    key = NameLookup(Snapshot(), [name]).find(name).key
    user: Accessor = unfiltered(user_model()).get(pk=key)
    return user


def _get_target(identifier: str) -> Model | type[Model]:
    """The object for ``app.Model:pk``, or the model for ``app.Model``."""
    if ":" in identifier:
        return get_object(identifier)
    return model_named(identifier).model


def _require_one_action(action: str) -> str:
    if action == "*":
        raise CommandError("'*' belongs in rules. Name one action.")
    return action
