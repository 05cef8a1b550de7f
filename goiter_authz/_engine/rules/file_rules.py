"""Turns the rules of a file into rules that the engine can weigh or store."""

import json
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from goiter_authz._core.constants import OMITTED
from goiter_authz._core.exceptions import PolicyError
from goiter_authz._core.keys import Key, RowRef
from goiter_authz._core.rule import ON_EVERYTHING, ON_GROUP, ON_MODEL, ON_OBJECT, Principal, Rule
from goiter_authz._core.rule_origins import Origin
from goiter_authz._engine.rules.name_lookup import Found, NameLookup
from goiter_authz._engine.snapshot.reader import Snapshot
from goiter_authz._engine.snapshot.tenant_crossing import share_no_tenant
from goiter_authz._languages.files.name_syntax import Name, Place, format_ref
from goiter_authz._languages.files.rule_file_parser import NO_SCOPE, RuleSpec
from goiter_authz.models import RoleAccess
from goiter_authz.models._references import content_type_id, reference_columns
from goiter_authz.models._role_access import ALLOW, DENY


class NoScope(PolicyError):
    pass


@dataclass(frozen=True, slots=True)
class ResolvedFileRule(Origin):
    """A rule of a file, with its names looked up."""

    spec: RuleSpec
    accessor: Principal
    group: Key | None
    scope: RowRef | None
    homes: tuple[RowRef | None, ...] = ()  # the scopes of its groups

    def __str__(self) -> str:
        return self.spec.where

    @property
    def target_kind(self) -> str:
        spec = self.spec
        if spec.obj or spec.group:
            return ON_OBJECT if spec.obj else ON_GROUP
        return ON_MODEL if spec.config else ON_EVERYTHING

    def rule(self, actions: frozenset[str]) -> Rule:
        spec = self.spec
        return Rule(
            accessor=self.accessor,
            actions=actions,
            target_kind=self.target_kind,
            model=spec.config.model if spec.config else None,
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
        columns = reference_columns("target", spec.obj) | {
            kind if kind == "audience" else f"{kind}_id": key
        }
        columns["target_type_id"] = content_type_id(spec.config.model) if spec.config else None
        row = RoleAccess(
            **columns,
            action=f"role {spec.role.name}" if spec.role and not role else spec.action,
            role_id=role,
            target_kind=self.target_kind,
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


class FileRuleResolver:
    """Reads all that some rules name, in a fixed number of queries."""

    def __init__(
        self, snapshot: Snapshot, specs: Sequence[RuleSpec], defined: Iterable[Name] = ()
    ) -> None:
        wanted = {name for spec in specs for name in (spec.accessor, spec.group, spec.role)}
        self.directory = NameLookup(snapshot, wanted, defined)
        self._objects = snapshot.relations_at({spec.obj for spec in specs if spec.scope is OMITTED})

    def written(self, spec: RuleSpec) -> ResolvedFileRule:
        scope: Place = spec.scope
        if scope is OMITTED and spec.obj:
            if spec.obj not in self._objects:
                raise PolicyError(f"There is no {format_ref(spec.obj)}.")
            scope, *others = self._objects[spec.obj].tenants or [None]
            if others:
                raise NoScope(
                    f"{format_ref(spec.obj)} lies in several tenants. Give the rule a scope."
                )
        group: Found | None = self.directory.find(spec.group, scope) if spec.group else None
        if scope is OMITTED and group and group.scope:
            scope = group.scope
        accessor = self.directory.find(spec.accessor, scope)
        if scope is OMITTED:
            scope = accessor.scope
            if scope is None and not group:
                raise NoScope(NO_SCOPE)
        principal, homes = Principal(spec.accessor.kind, accessor.key), (accessor, group)
        return ResolvedFileRule(
            spec, principal, group and group.key, scope, tuple(e.scope for e in homes if e)
        )


def tying_tenants(snapshot: Snapshot, rules: Sequence[ResolvedFileRule]) -> list[ResolvedFileRule]:
    """The rules that the tables would refuse, for tying two tenants together."""
    named = [(rule, (rule.scope, *rule.homes)) for rule in rules if any(rule.homes)]
    found = snapshot.relations_at(ref for rule, scopes in named for ref in (*scopes, rule.spec.obj))
    tying = []
    for rule, scopes in named:
        sides = [found[ref].outermost for ref in scopes if ref in found]
        sides += [found[rule.spec.obj].tenants] if rule.spec.obj in found else []
        if share_no_tenant(sides):
            tying.append(rule)
    return tying
