"""Finds the stored rows that a load would refuse, or would read as something else.

Objects move and models change, so a row that was valid when it was written may not be today. It
still takes part in decisions. A dump marks it ``verbatim``, and a load then stores it as it is.
"""

import json
from collections.abc import Mapping

from django.db.models import Model

from goiter_authz._core.exceptions import PolicyError
from goiter_authz._core.settings import get_setting
from goiter_authz._languages.files.item_reader import ItemReader
from goiter_authz._languages.files.json_parser import parse_json
from goiter_authz._languages.files.problems import Problems
from goiter_authz._languages.files.role_parser import parse_role_actions
from goiter_authz._languages.files.rule_file_parser import parse_rule_data
from goiter_authz._languages.limits import MAX_VALUE_NESTING
from goiter_authz._languages.rule_terms import check_description, check_metadata
from goiter_authz._languages.written_values import nests_deeper_than
from goiter_authz._maintenance.tenant_crossings import rows_crossing_tenants
from goiter_authz._writes.validation.links import end_keys, linked_model
from goiter_authz.models import Group, GroupMember, Role, RoleAccess
from goiter_authz.models._group import GroupLink
from goiter_authz.models._link import Link
from goiter_authz.models._references import unfiltered
from goiter_authz.models._role import RoleLink


class VerbatimRows:
    """Says which rules, groups and roles need the mark."""

    def __init__(self) -> None:
        # A membership or a link is written inside the group or role that it starts at.
        self._marked: set[tuple[type[Model], int]] = set()
        for row in rows_crossing_tenants():
            if isinstance(row, GroupMember):
                self._marked.add((Group, row.group_id))
            elif isinstance(row, Link):
                self._marked.add((linked_model(type(row)), end_keys(row)[0]))
            else:
                self._marked.add((RoleAccess, row.pk))
        self._marked.update((Group, key) for key in _starts_of_long_chains(GroupLink))
        self._marked.update((Role, key) for key in _starts_of_long_chains(RoleLink))
        self._verdict_by_terms: dict[str, bool] = {}

    def has_group(self, group: Group) -> bool:
        return (Group, group.pk) in self._marked

    def has_role(self, role: Role, actions: list[str]) -> bool:
        if (Role, role.pk) in self._marked:
            return True
        problems = Problems()
        parsed = parse_role_actions(ItemReader(problems, "", {"actions": actions}))
        return parsed != actions or bool(problems.messages)

    def has_rule(self, rule: RoleAccess, item: Mapping[str, object]) -> bool:
        """``item`` is the rule as the dump writes it."""
        if (RoleAccess, rule.pk) in self._marked:
            return True
        try:
            check_description(rule.description)
        except PolicyError:
            return True

        # Many rules differ only in whom and what they name, so their terms are parsed once.
        terms: dict[str, object] = {"effect": "deny"}
        for key in ("resource", "action", "fields", "conditions"):
            if key in item:
                terms[key] = item[key]
        if rule.role_id:
            terms["role"] = "any"
        text = json.dumps([terms])
        if text not in self._verdict_by_terms:
            self._verdict_by_terms[text] = not _reads_back(text, rule)
        return self._verdict_by_terms[text]


def _reads_back(text: str, rule: RoleAccess) -> bool:
    """Whether a file with these terms gives one rule, with just what the stored one has."""
    try:
        (spec,) = parse_rule_data("", parse_json(text)).rules
    except (PolicyError, ValueError):
        return False
    if spec.action != rule.action or list(spec.fields) != rule.fields:
        return False
    # As text, since Python takes 1, 1.0 and True for equal.
    return (spec.conditions or "[]") == json.dumps(rule.conditions)


def _starts_of_long_chains(link_model: type[Link]) -> set[int]:
    """The rows from which more than MAX_DEPTH links can be followed, as they can round a cycle."""
    links = list(unfiltered(link_model).values_list(*link_model.ends))
    starts = {start for start, _ in links}
    for _ in range(get_setting("MAX_DEPTH")):
        if not starts:
            break
        starts = {start for start, end in links if end in starts}
    return starts


def is_valid_metadata(metadata: object) -> bool:
    try:
        check_metadata(metadata)
    except PolicyError:
        return False
    return fits_in_a_file(metadata)


def fits_in_a_file(value: object) -> bool:
    """Whether a file can hold a JSON column's value as it is."""
    if nests_deeper_than(MAX_VALUE_NESTING, value):
        return False
    try:
        json.dumps(value, ensure_ascii=False).encode()
    except UnicodeEncodeError:  # half of a surrogate pair
        return False
    return True
