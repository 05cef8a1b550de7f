"""Turns the rules of a file into rules that the engine can weigh or store."""

import json
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from goiter_authz._core.constants import OMITTED
from goiter_authz._core.exceptions import PolicyError
from goiter_authz._core.keys import Key, Ref
from goiter_authz._core.rule import ON_EVERYTHING, ON_GROUP, ON_MODEL, ON_OBJECT, Principal, Rule
from goiter_authz._engine.rules.name_lookup import Directory, Found
from goiter_authz._engine.snapshot.object_relations import Reader, ties_tenants
from goiter_authz._languages.files.name_syntax import Name, Place, spelt
from goiter_authz._languages.files.rule_file_parser import NO_SCOPE, RuleSpec
from goiter_authz.models import RoleAccess
from goiter_authz.models import _references as refs
from goiter_authz.models._role_access import ALLOW, DENY


class NoScope(PolicyError):
    pass


@dataclass(frozen=True, slots=True)
class Written:
    """A rule of a file, with its names looked up."""

    spec: RuleSpec
    accessor: Principal
    group: Key | None
    scope: Ref | None
    homes: tuple[Ref | None, ...] = ()  # the scopes of its groups

    def __str__(self) -> str:
        return self.spec.where

    @property
    def on(self) -> str:
        spec = self.spec
        if spec.obj or spec.group:
            return ON_OBJECT if spec.obj else ON_GROUP
        return ON_MODEL if spec.entry else ON_EVERYTHING

    def rule(self, actions: frozenset[str]) -> Rule:
        spec = self.spec
        return Rule(
            accessor=self.accessor,
            actions=actions,
            on=self.on,
            model=spec.entry.model if spec.entry else None,
            key=spec.obj.key if spec.obj else self.group,
            scope=self.scope,
            deny=spec.deny,
            priority=spec.priority,
            starts_at=spec.starts_at,
            expires_at=spec.expires_at,
            fields=frozenset(spec.fields),
            conditions=spec.conditions,
            origin=self,
        )

    def row(self, role: Key | None = None) -> RoleAccess:
        """An unsaved row. With no stored role to point at, the role's name is its action."""
        spec, (kind, key) = self.spec, self.accessor
        columns = refs.columns("target", spec.obj) | {
            kind if kind == "audience" else f"{kind}_id": key
        }
        columns["target_type_id"] = refs.type_id(spec.entry.model) if spec.entry else None
        row = RoleAccess(
            **columns,
            action=f"role {spec.role.name}" if spec.role and not role else spec.action,
            role_id=role,
            target_kind=self.on,
            target_group_id=self.group,
            effect=DENY if spec.deny else ALLOW,
            priority=spec.priority,
            starts_at=spec.starts_at,
            expires_at=spec.expires_at,
            fields=list(spec.fields),
            conditions=json.loads(spec.conditions or "[]"),
            description=spec.description,
        )
        row._scope_ref = self.scope
        return row


class Resolver:
    """Reads all that some rules name, in a fixed number of queries."""

    def __init__(
        self, reader: Reader, specs: Sequence[RuleSpec], defined: Iterable[Name] = ()
    ) -> None:
        wanted = {name for spec in specs for name in (spec.accessor, spec.group, spec.role)}
        self.directory = Directory(reader, wanted, defined)
        self._objects = reader.facts_at({spec.obj for spec in specs if spec.scope is OMITTED})

    def written(self, spec: RuleSpec) -> Written:
        scope: Place = spec.scope
        if scope is OMITTED and spec.obj:
            if spec.obj not in self._objects:
                raise PolicyError(f"There is no {spelt(spec.obj)}.")
            scope, *others = self._objects[spec.obj].tenants or [None]
            if others:
                raise NoScope(f"{spelt(spec.obj)} lies in several tenants. Give the rule a scope.")
        group: Found | None = self.directory.find(spec.group, scope) if spec.group else None
        if scope is OMITTED and group and group.scope:
            scope = group.scope
        accessor = self.directory.find(spec.accessor, scope)
        if scope is OMITTED:
            scope = accessor.scope
            if scope is None and not group:
                raise NoScope(NO_SCOPE)
        principal, homes = Principal(spec.accessor.kind, accessor.key), (accessor, group)
        return Written(
            spec, principal, group and group.key, scope, tuple(e.scope for e in homes if e)
        )


def tying_tenants(reader: Reader, rules: Sequence[Written]) -> list[Written]:
    """The rules that the tables would refuse, for tying two tenants together."""
    named = [(rule, (rule.scope, *rule.homes)) for rule in rules if any(rule.homes)]
    found = reader.facts_at(ref for rule, scopes in named for ref in (*scopes, rule.spec.obj))
    tying = []
    for rule, scopes in named:
        sides = [found[ref].outermost for ref in scopes if ref in found]
        sides += [found[rule.spec.obj].tenants] if rule.spec.obj in found else []
        if ties_tenants(sides):
            tying.append(rule)
    return tying
