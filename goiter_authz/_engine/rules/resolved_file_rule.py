"""A rule of a file once its names are looked up, and the two forms that it can then take."""

import json
from dataclasses import dataclass

from django.db.models import Model

from goiter_authz._core.keys import Key, RowRef
from goiter_authz._core.rule import ON_EVERYTHING, ON_GROUP, ON_MODEL, ON_OBJECT, Principal, Rule
from goiter_authz._core.rule_origins import Origin
from goiter_authz._languages.files.document import RuleSpec
from goiter_authz._sql.rule_rows import fit_fields_to_models
from goiter_authz.models import RoleAccess
from goiter_authz.models._references import content_type_id, reference_columns
from goiter_authz.models._role_access import ALLOW, DENY


@dataclass(frozen=True, slots=True)
class ResolvedFileRule(Origin):
    """A file's rule with keys in place of names. It is also the origin of the ``Rule`` it makes."""

    spec: RuleSpec
    accessor: Principal
    target_group: Key | None
    scope: RowRef | None  # None is ROOT
    group_scopes: tuple[RowRef, ...] = ()  # of its accessor and target groups, unless at ROOT

    def __str__(self) -> str:
        return self.spec.where

    @property
    def target_kind(self) -> str:
        if self.spec.obj:
            return ON_OBJECT
        if self.spec.group:
            return ON_GROUP
        if self.spec.config:
            return ON_MODEL
        return ON_EVERYTHING

    @property
    def target_model(self) -> type[Model] | None:
        return self.spec.config.model if self.spec.config else None

    def as_rule(self, actions: frozenset[str]) -> Rule:
        """The rule as the engine evaluates it. ``actions`` are its one action, or its role's."""
        spec = self.spec
        return Rule(
            accessor=self.accessor,
            actions=actions,
            target_kind=self.target_kind,
            model=self.target_model,
            key=spec.obj.key if spec.obj else self.target_group,
            scope=self.scope,
            deny=spec.deny,
            priority=spec.priority,
            starts_at=spec.starts_at,
            expires_at=spec.expires_at,
            fields=fit_fields_to_models(frozenset(spec.fields), self.target_model, spec.deny),
            conditions=spec.conditions,
            origin=self,
        )

    def row(self, role: Key | None = None) -> RoleAccess:
        """The rule as an unsaved row, to be stored or to be shown in an explanation.

        ``role`` is the key of the stored role that it names. With no stored role to point at, the
        role's name is shown as the action.
        """
        spec = self.spec
        action = spec.action
        if spec.role and not role:
            action = f"role {spec.role.name}"

        columns = reference_columns("target", spec.obj)
        model = self.target_model
        columns["target_type_id"] = content_type_id(model) if model else None
        if self.accessor.kind == "audience":
            columns["audience"] = self.accessor.key
        else:
            columns[f"{self.accessor.kind}_id"] = self.accessor.key

        row = RoleAccess(
            **columns,
            action=action,
            role_id=role,
            target_kind=self.target_kind,
            target_group_id=self.target_group,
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
