"""Matches the rules of a file to the users, groups and roles in the database.

A file refers to these by name, and they can come and go while the file stays the same. So in each
request ``StorePolicy`` has ``FileRuleResolver`` look the names up, which gives ordinary rules that
name principals. ``rules_naming`` then picks those for one accessor.
"""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import NamedTuple, TypeAlias

from django.db.models import Model

from goiter_authz._core.action_names import ALL_ACTIONS
from goiter_authz._core.constants import OMITTED
from goiter_authz._core.exceptions import PolicyError
from goiter_authz._core.keys import RowRef
from goiter_authz._core.model_config import ModelConfig
from goiter_authz._core.rule import Principal, Rule
from goiter_authz._engine.rules.file_roles import actions_by_role
from goiter_authz._engine.rules.name_lookup import NameLookup
from goiter_authz._engine.rules.resolved_file_rule import ResolvedFileRule
from goiter_authz._engine.snapshot.reader import Snapshot
from goiter_authz._engine.snapshot.tenant_crossing import crosses_tenants
from goiter_authz._languages.files.document import Document, RuleSpec
from goiter_authz._languages.files.name_syntax import GivenScope, Name, format_ref
from goiter_authz._languages.files.problems import Problems
from goiter_authz._languages.files.rule_file_parser import NO_SCOPE_MESSAGE
from goiter_authz._sql.select_rules import select_role_actions

# Called with the rule's position in its file, and what is wrong with it.
ReportProblem: TypeAlias = Callable[[str, str], None]


class NoDefaultScope(PolicyError):
    """The rule gives no scope, and none follows from what it names."""


def rules_naming(rules: Iterable[Rule], principals: Collection[Principal]) -> list[Rule]:
    """The rules for one accessor: those that name the user, a group of theirs or an audience."""
    return [rule for rule in rules if rule.accessor in principals]


class FileRuleResolver:
    """Looks up all that some rules name, in a fixed number of queries."""

    def __init__(
        self, snapshot: Snapshot, specs: Sequence[RuleSpec], defined: Iterable[Name] = ()
    ) -> None:
        """``defined`` are the groups and roles that the files themselves define."""
        names: set[Name | None] = set()
        objects_giving_a_scope = set()
        for spec in specs:
            names.update((spec.accessor, spec.group, spec.role))
            if spec.scope is OMITTED:
                objects_giving_a_scope.add(spec.obj)
        self.names = NameLookup(snapshot, names, defined)
        self._objects = snapshot.relations_at(objects_giving_a_scope)

    def resolve(self, spec: RuleSpec) -> ResolvedFileRule:
        """Look up one rule's accessor and target group, and settle its scope.

        An omitted scope is chosen as in ``grant()``: the object's tenant, or else the target
        group's scope, or else the accessor group's. Raises PolicyError for a name that is missing.
        """
        scope: GivenScope = spec.scope
        if scope is OMITTED and spec.obj is not None:
            scope = self._tenant_of(spec.obj)

        group_scopes = []
        target_group_key = None
        if spec.group is not None:
            target_group = self.names.find(spec.group, scope)
            target_group_key = target_group.key
            if target_group.scope is not None:
                group_scopes.append(target_group.scope)
                if scope is OMITTED:
                    scope = target_group.scope

        accessor = self.names.find(spec.accessor, scope)
        if accessor.scope is not None:
            group_scopes.append(accessor.scope)
        if scope is OMITTED:
            # Nobody grants a whole model in every tenant by leaving the scope out.
            if accessor.scope is None and spec.group is None:
                raise NoDefaultScope(NO_SCOPE_MESSAGE)
            scope = accessor.scope

        principal = Principal(spec.accessor.kind, accessor.key)
        return ResolvedFileRule(spec, principal, target_group_key, scope, tuple(group_scopes))

    def _tenant_of(self, obj: RowRef) -> RowRef | None:
        if obj not in self._objects:
            raise PolicyError(f"There is no {format_ref(obj)}.")
        tenants = self._objects[obj].tenants
        if len(tenants) > 1:
            raise NoDefaultScope(
                f"{format_ref(obj)} lies in several tenants. Give the rule a scope."
            )
        return next(iter(tenants), None)


class _PendingRule(NamedTuple):
    """A resolved rule that may still be waiting for the actions of a stored role."""

    resolved: ResolvedFileRule
    actions: frozenset[str] = frozenset()
    stored_role: int | None = None


class StorePolicy:
    """The roles and rules of one store. Raises PolicyError if they do not form a valid policy."""

    def __init__(self, documents: Sequence[Document]) -> None:
        self.documents = documents
        self._actions_by_role = _checked_roles(documents)

        # Both are by target model, and None is for the rules on every model. A rule that needs
        # nothing from the database is made once, here. The others are made in each request.
        self._ready_rules: dict[type[Model] | None, list[Rule]] = defaultdict(list)
        self._specs_to_resolve: dict[type[Model] | None, list[RuleSpec]] = defaultdict(list)
        for document in documents:
            for spec in document.rules:
                self._add(spec)

    def _add(self, spec: RuleSpec) -> None:
        model = spec.config.model if spec.config else None
        names_a_row = spec.accessor.kind != "audience" or spec.group or spec.role
        if names_a_row or spec.scope is OMITTED:
            self._specs_to_resolve[model].append(spec)
            return
        audience = Principal("audience", spec.accessor.name)
        resolved = ResolvedFileRule(spec, audience, target_group=None, scope=spec.scope)
        self._ready_rules[model].append(resolved.as_rule(frozenset([spec.action])))

    def rules_for_model(
        self, snapshot: Snapshot, config: ModelConfig | None, report: ReportProblem
    ) -> list[Rule]:
        """Everybody's rules that could be about this model or, with None, about no target."""
        models: list[type[Model] | None] = [None]
        if config is not None:
            models += config.lineage

        ready_rules: list[Rule] = []
        specs: list[RuleSpec] = []
        for model in models:
            ready_rules += self._ready_rules.get(model, ())
            specs += self._specs_to_resolve.get(model, ())
        return ready_rules + self.resolve(snapshot, specs, report)

    def resolve(
        self, snapshot: Snapshot, specs: Sequence[RuleSpec], report: ReportProblem
    ) -> list[Rule]:
        """Turn specs into rules, and report each one that does not fit the database.

        Such a rule is dropped, unless it is a deny that could still reach somebody. That is kept,
        and widened where need be, so that a mistake never grants.
        """
        resolver = FileRuleResolver(snapshot, specs, self._actions_by_role)
        pending_rules = []
        for spec in specs:
            pending = self._resolve_one(resolver, spec, report)
            if pending is not None:
                pending_rules.append(pending)
        pending_rules = _without_allows_tying_tenants(snapshot, pending_rules, report)
        return _with_actions_of_stored_roles(snapshot, pending_rules)

    def _resolve_one(
        self, resolver: FileRuleResolver, spec: RuleSpec, report: ReportProblem
    ) -> _PendingRule | None:
        try:
            resolved = resolver.resolve(spec)
        except NoDefaultScope as error:
            report(spec.where, str(error))
            if not spec.deny:
                return None
            # Deny at ROOT instead. That can fail in its turn, if the accessor is missing too.
            return self._resolve_one(resolver, spec._replace(scope=None), report)
        except PolicyError as error:
            report(spec.where, str(error))
            return None  # its accessor or its target does not exist, so it reaches nobody

        try:
            return self._with_actions(resolver.names, resolved)
        except PolicyError as error:
            report(spec.where, str(error))
            if not spec.deny:
                return None
            return _PendingRule(resolved, frozenset([ALL_ACTIONS]))  # its role is missing

    def _with_actions(self, names: NameLookup, resolved: ResolvedFileRule) -> _PendingRule:
        """Find the rule's actions. A role in the store's own files comes before a stored one."""
        role = resolved.spec.role
        if role is None:
            return _PendingRule(resolved, frozenset([resolved.spec.action]))
        for scope in names.scopes_to_search(role, resolved.scope):
            scoped_role = role._replace(scope=scope)
            if scoped_role in self._actions_by_role:
                return _PendingRule(resolved, self._actions_by_role[scoped_role])
        stored_role = names.find(role, resolved.scope)
        return _PendingRule(resolved, stored_role=int(stored_role.key))


def _checked_roles(documents: Sequence[Document]) -> dict[Name, frozenset[str]]:
    """The actions of the documents' roles. Raises PolicyError for a bad role, or for any group."""
    problems = Problems()
    roles = []
    for document in documents:
        roles += document.roles
        if document.groups:
            problems.add(
                document.groups[0].where,
                "Groups live in the database. Load them with 'manage.py authz load', and leave "
                "them out of a store's files.",
            )
    actions = actions_by_role(roles, problems)
    problems.raise_if_any()
    return actions


def _without_allows_tying_tenants(
    snapshot: Snapshot, pending_rules: list[_PendingRule], report: ReportProblem
) -> list[_PendingRule]:
    tying_rules = tying_tenants(snapshot, [pending.resolved for pending in pending_rules])
    void_ids = set()
    for rule in tying_rules:
        report(rule.spec.where, "The rule would tie two tenants together.")
        if not rule.spec.deny and not rule.spec.verbatim:
            void_ids.add(id(rule))
    return [pending for pending in pending_rules if id(pending.resolved) not in void_ids]


def tying_tenants(snapshot: Snapshot, rules: Sequence[ResolvedFileRule]) -> list[ResolvedFileRule]:
    """The rules that the tables would refuse, because a group in them is another tenant's."""
    rules_with_scoped_groups = [rule for rule in rules if rule.group_scopes]
    refs = []
    for rule in rules_with_scoped_groups:
        refs += [rule.scope, *rule.group_scopes, rule.spec.obj]
    relations = snapshot.relations_at(refs)

    tying_rules = []
    for rule in rules_with_scoped_groups:
        scopes = [rule.scope, *rule.group_scopes]
        if crosses_tenants(relations, scopes=scopes, objects=[rule.spec.obj]):
            tying_rules.append(rule)
    return tying_rules


def _with_actions_of_stored_roles(
    snapshot: Snapshot, pending_rules: list[_PendingRule]
) -> list[Rule]:
    """Finish the rules, with one query for all the stored roles that they name."""
    role_keys = {rule.stored_role for rule in pending_rules if rule.stored_role is not None}
    actions_by_key = select_role_actions(snapshot.sql(), role_keys)

    rules = []
    for pending in pending_rules:
        if pending.stored_role is None:
            actions = pending.actions
        else:
            actions = actions_by_key[pending.stored_role]
        rules.append(pending.resolved.as_rule(actions))
    return rules
