"""Checks the data of a rule file against the models."""

import json
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from datetime import datetime
from functools import partial
from typing import Any, NamedTuple

from goiter_authz._core.constants import OMITTED
from goiter_authz._core.exceptions import PolicyError
from goiter_authz._core.keys import RowRef
from goiter_authz._core.registry import ModelConfig, require_model_config
from goiter_authz._core.wording import did_you_mean
from goiter_authz._languages import rule_terms as terms
from goiter_authz._languages.conditions.value_types import as_json
from goiter_authz._languages.files import file_reader as reading
from goiter_authz._languages.files import name_syntax as names
from goiter_authz._languages.files.name_syntax import (
    Foreign,
    Name,
    Place,
    accessor,
    member,
    moment,
    resource,
    row,
    scope,
    scoped,
    text,
)
from goiter_authz._languages.files.problems import Problems, as_list, named_items, place
from goiter_authz._languages.files.role_parser import ROLE_KEYS, actions_of, sections

RULE_KEYS = (
    *("resource", "action", "effect", "description", "conditions", "accessor", "scope", "object"),
    *("object_group", "role", "fields", "priority", "starts_at", "expires_at"),
)
_GROUP_KEYS = ("members", "parents", "name", "scope", "metadata")


class RuleSpec(NamedTuple):
    """One action or role on one target, as a file asks for it."""

    where: str
    accessor: Name
    action: str
    role: Name | None
    config: ModelConfig | None
    obj: RowRef | None
    group: Name | None
    scope: Place
    deny: bool
    priority: int
    starts_at: datetime | None
    expires_at: datetime | None
    fields: tuple[str, ...]
    conditions: str
    description: str


class NamedSpec(NamedTuple):
    """A role with those that it includes, or a group with its parents."""

    where: str
    name: Name
    links: list[Name]
    content: Any  # a role's actions, or a group's metadata
    members: list[tuple[Name | RowRef, datetime | None]]


@dataclass
class Document:
    source: str
    rules: list[RuleSpec] = field(default_factory=list)
    roles: list[NamedSpec] = field(default_factory=list)
    groups: list[NamedSpec] = field(default_factory=list)
    skipped: int = 0  # rules of other namespaces


def from_files(locations: Iterable[reading.Location]) -> list[Document]:
    problems, found = Problems(), []
    for path in reading.files_in(locations):
        try:
            found.append(_Parser(problems).document(str(path), reading.read(path)))
        except PolicyError as error:
            problems.found.append(str(error))
    problems.raise_any()
    return found


def from_data(source: str, data: object) -> Document:
    problems = Problems()
    document = _Parser(problems).document(source, data)
    problems.raise_any()
    return document


def _effect(value: object) -> bool:
    word = value.strip().lower() if isinstance(value, str) else value
    if word not in ("allow", "deny"):
        hint = did_you_mean(word, ("allow", "deny"))
        raise PolicyError(f"An effect is 'allow' or 'deny', not {value!r:.60}.{hint}")
    return word == "deny"


def _priority(value: object) -> int:
    digits = re.fullmatch(r"([+-]?[0-9]{1,10})(\.0+)?", str(value).strip())
    return terms.check_priority(int(digits[1]) if digits else value)


def _metadata(value: object) -> Any:
    return json.loads(json.dumps(value, default=lambda each: float(as_json(each))))


class _Parser:
    def __init__(self, problems: Problems) -> None:
        self.problems = problems

    def document(self, source: str, data: object) -> Document:
        parts, document = sections(self.problems, source, data), Document(source)
        rules = parts.get("rules", [])
        if not isinstance(rules, list | tuple):
            self.problems.add(f"{source}: rules", "Expected a list. For no rules, write [].")
            rules = []
        for number, item in enumerate(rules, 1):
            try:
                document.rules += self._rule(place(source, f"rule {number}", item), item)
            except Foreign:
                document.skipped += 1
        for kind, specs in ("role", document.roles), ("group", document.groups):
            items = named_items(self.problems, source, kind, parts.get(f"{kind}s"))
            specs += filter(None, (self._named(kind, where, item) for where, item in items))
        return document

    def _one(
        self,
        where: str,
        item: Mapping[str, Any],
        key: str,
        read: Callable[[Any], Any],
        default: Any = None,
    ) -> Any:
        if item.get(key) is None:
            return default
        self.problems.repeats_within(f"{where}, {key}", item[key])
        return self.problems.attempt(f"{where}, {key}", read, item[key])

    def _each(
        self, where: str, item: Mapping[str, Any], key: str, read: Callable[[Any], Any]
    ) -> list[Any]:
        values = [] if item.get(key) is None else as_list(item[key])
        self.problems.repeats_within(f"{where}, {key}", values)
        return [*filter(None, (self.problems.attempt(f"{where}, {key}", read, v) for v in values))]

    def _rule(self, where: str, item: Any) -> list[RuleSpec]:
        problems, before = self.problems, len(self.problems.found)
        config = self._one(where, item, "resource", resource) if isinstance(item, Mapping) else None
        model_is_known = len(problems.found) == before
        if problems.table(where, item, RULE_KEYS) is None:
            return []
        one, each = partial(self._one, where, item), partial(self._each, where, item)
        self._require_keys(where, item)
        deny = one("effect", _effect)
        objects = each("object", partial(row, config=config)) if model_is_known else []
        if len({ref.model for ref in objects}) > 1:
            problems.add(f"{where}, object", "The objects of one rule are of one model.")
        config = require_model_config(objects[0].model) if objects else config
        narrow = any(key in item for key in ("accessor", "object", "object_group"))
        shared = {
            "accessor": one(
                "accessor", accessor, Name("audience", "anyone" if deny else "authenticated")
            ),
            "group": one("object_group", partial(scoped, "group")),
            "scope": one("scope", scope, OMITTED if narrow else None),
            "priority": one("priority", _priority, 0),
            "starts_at": one("starts_at", moment),
            "expires_at": one("expires_at", moment),
            "description": one("description", partial(terms.check_text, "A description"), ""),
        }
        problems.attempt(where, terms.check_window, shared["starts_at"], shared["expires_at"])
        actions = each(
            "action", lambda v: terms.stored_action(text("An action", v, 255).strip(), config)
        )
        what = [(action, None) for action in actions]
        what += [("", role) for role in each("role", partial(scoped, "role"))]
        found, known = [], {}
        for action, role in (what or [("", None)]) if model_is_known else ():
            models = tuple(terms.candidates(config, action)) if "conditions" in item else ()
            if models not in known:
                read = partial(terms.stored_conditions, config=config, action=action)
                known[models] = one("conditions", read)
            fields = one("fields", partial(terms.stored_fields, config=config, action=action))
            conditions = json.dumps(known[models]) if known[models] else ""
            found += [
                RuleSpec(
                    where,
                    action=action,
                    role=role,
                    config=config,
                    obj=obj,
                    deny=deny,
                    fields=tuple(fields or ()),
                    conditions=conditions,
                    **shared,
                )
                for obj in objects or [None]
            ]
        return found if len(problems.found) == before else []

    def _require_keys(self, where: str, item: Mapping[str, Any]) -> None:
        def has(*keys: str) -> bool:
            return any(item.get(key) not in (None, []) for key in keys)

        for key in RULE_KEYS:  # left blank, it could widen the rule without a word
            if (
                key in item
                and key != "description"
                and (item[key] is None or (key == "object" and not has(key)))
            ):
                self.problems.add(f"{where}, {key}", "It is blank. Give it a value, or remove it.")
        is_model_level = not has("object", "object_group")
        needs_scope = is_model_level and has("accessor") and "scope" not in item
        for wrong, message in (
            (not has("effect"), "It needs an effect: 'allow' or 'deny'."),
            (not has("action", "role"), "It needs an action or a role."),
            (
                is_model_level and "resource" not in item,
                "It needs a resource: a model, or '*' for all.",
            ),
            (has("object") and has("object_group"), "It has both an object and an object_group."),
            (needs_scope and _is_no_group(item["accessor"]), NO_SCOPE),
        ):
            if wrong:
                self.problems.add(where, message)

    def _named(self, kind: str, where: str, item: Any) -> NamedSpec | None:
        if self.problems.table(where, item, ROLE_KEYS if kind == "role" else _GROUP_KEYS) is None:
            return None
        one, each = partial(self._one, where, item), partial(self._each, where, item)
        label = self.problems.attempt(where, text, f"A {kind}'s name", item.get("name"))
        if "scope" in item and item["scope"] is None:
            self.problems.add(f"{where}, scope", "It is blank. Give it a value, or remove it.")
        name = Name(kind, label or "", one("scope", scope))
        links = each("includes" if kind == "role" else "parents", partial(scoped, kind))
        if kind == "role":
            return NamedSpec(where, name, links, actions_of(self.problems, where, item), [])
        return NamedSpec(where, name, links, one("metadata", _metadata), each("members", _member))


NO_SCOPE = (
    "It has no scope, and would hold in every tenant. Give it one such as 'billing.Account:1', or "
    "'root' if that is meant."
)


def _is_no_group(accessor: object) -> bool:
    try:
        return names.accessor(accessor).kind != "group"
    except PolicyError:
        return False


def _member(value: Any) -> tuple[Name | RowRef, datetime | None]:
    if isinstance(value, Mapping) and set(value) == {"member", "expires_at"}:
        return member(value["member"]), moment(value["expires_at"])
    return member(value), None
