"""Finds rules that cannot do what they were written for."""

from collections.abc import Iterable, Iterator
from difflib import get_close_matches

from goiter_authz._core.action_names import ALL_ACTIONS
from goiter_authz._core.actions import (
    ADD,
    CHANGE,
    DELETE,
    EXPLICIT_ONLY_ACTIONS,
    VIEW,
    declared_permissions,
    normalize_action,
)
from goiter_authz._core.exceptions import PolicyError
from goiter_authz._core.registry import require_model_config
from goiter_authz._languages import rule_terms as terms
from goiter_authz._languages.code.declarations import declared_code_rules
from goiter_authz.models import Role, RoleAccess
from goiter_authz.models._references import model_for_content_type, unfiltered


def misfits() -> Iterator[str]:
    """The stored rules that no longer fit the models."""
    for rule in unfiltered(RoleAccess).order_by("pk").iterator():
        try:
            model = model_for_content_type(rule.target_type_id) if rule.target_type_id else None
            if rule.target_type_id and model is None:
                raise PolicyError("Its model no longer exists.")
            config = require_model_config(model) if model else None
            terms.stored_fields(rule.fields, config, rule.action)
            terms.stored_conditions(rule.conditions, config, rule.action)
        except PolicyError as error:
            yield f"stored rule {rule.pk} ({rule.effect}): {' '.join(str(error).splitlines())}"


def stored_actions() -> Iterator[tuple[str, str]]:
    for action in (
        unfiltered(RoleAccess).exclude(action="").values_list("action", flat=True).distinct()
    ):
        yield "stored rules", action
    for name, actions in unfiltered(Role).values_list("name", "actions"):
        yield from ((f"stored role {name!r}", str(action)) for action in actions)


def permission_names() -> set[str]:
    """Each declared permission, with its app label and without."""
    return {*declared_permissions(), *(name.partition(".")[2] for name in declared_permissions())}


def likely_typos(actions: Iterable[tuple[str, str]]) -> Iterator[str]:
    """Any word is an action, so only one that is close to a known one is suspect."""
    known = {ALL_ACTIONS, VIEW, ADD, CHANGE, DELETE, *EXPLICIT_ONLY_ACTIONS, *permission_names()}
    known |= {word for words in declared_permissions().values() for word in words.values()}
    known |= {
        each for rule in declared_code_rules for each in rule.actions or () if isinstance(each, str)
    }
    known |= {"read", "create", "update", "destroy"}
    first_seen = {action: where for where, action in reversed(list(actions))}
    for action, where in first_seen.items():
        if normalize_action(action, None) is None or action in known:
            continue
        cutoff = 0.9 if "." in action else 0.75
        if close := get_close_matches(action.lower(), sorted(known), n=1, cutoff=cutoff):
            yield f"{where}: No model declares the action {action!r}. Did you mean {close[0]!r}?"
