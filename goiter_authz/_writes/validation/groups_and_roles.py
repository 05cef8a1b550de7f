"""What a group or a role must be like to be saved."""

import json
import re

from goiter_authz._core.action_names import clean_action
from goiter_authz._core.exceptions import Duplicate, PolicyError
from goiter_authz._core.wording import display_name, quoted
from goiter_authz._languages.rule_terms import check_text
from goiter_authz._writes.validation.tenants import LockedRows
from goiter_authz.models import Role
from goiter_authz.models._base import MAX_NAME_LENGTH, NamedRow
from goiter_authz.models._group import OWN_GROUP
from goiter_authz.models._references import unfiltered


def clean_group_or_role(thing: NamedRow) -> None:
    kind = thing._meta.verbose_name
    check_text(f"A {kind}'s name", thing.name, MAX_NAME_LENGTH)
    if not thing.name:
        raise PolicyError(f"A {kind} needs a name.")
    thing.scope_id = str(thing.scope_id)
    if re.search(
        r"(?<!\\)(\\\\)*\\u0000", json.dumps(getattr(thing, "metadata", None), default=str)
    ):
        raise PolicyError("The metadata holds a character that databases cannot store.")
    if isinstance(thing, Role):
        if not isinstance(thing.actions, list | tuple | set | frozenset):
            raise PolicyError(
                f"The actions of {display_name(thing)} must be a list: {thing.actions!r}."
            )
        thing.actions = list(dict.fromkeys(map(clean_action, thing.actions)))


def validate_group_or_role(thing: NamedRow) -> None:
    clean_group_or_role(thing)
    kind = thing._meta.verbose_name
    namesakes = unfiltered(type(thing)).filter(
        scope_type=thing.scope_type_id, scope_id=thing.scope_id
    )
    if namesakes.filter(name=thing.name).exclude(pk=thing.pk).exists():
        raise Duplicate(
            f"There is a {kind} {quoted(thing.name)} in {thing._scope_text()} already. Use that "
            "one, or another name."
        )
    before = unfiltered(type(thing)).filter(pk=thing.pk).first() if thing.pk else None
    if before is None:
        LockedRows([thing._scope_ref])
    elif before._scope_ref != thing._scope_ref:
        # Its members, links and rules were all judged against the old scope.
        raise PolicyError(
            f"{display_name(before)} cannot move from {before._scope_text()} to {thing._scope_text()}. "
            f"Make a new {kind} there instead."
        )
    elif before.name != thing.name and OWN_GROUP in (before.name, thing.name):
        raise PolicyError(
            f"{display_name(before)} cannot be renamed: the name {quoted(OWN_GROUP)} marks an object's "
            "own group."
        )
