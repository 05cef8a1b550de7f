"""The scopes that rules on shared rows open: only those on the side of the rule's own scope."""

from dataclasses import dataclass

from django.db.models import Model

from goiter_authz._core.model_config import ModelConfig, require_model_config
from goiter_authz._sql.builder import SqlBuilder
from goiter_authz._sql.host_rows import KeyedClause, select_union_of_keys
from goiter_authz._sql.scope_walks import UpwardWalk, select_rows_within_rule_scope


@dataclass(frozen=True)
class SelectOpenedScopes:
    """Takes the place of ``select_rows_within_rule_scope``, and selects rows of ``opened``.

    They are those that contain a candidate, and lie in its rule's scope or around that scope.
    """

    opened: ModelConfig

    def __call__(
        self,
        sql: SqlBuilder,
        config: ModelConfig,
        candidates: KeyedClause,
        scope_model: type[Model] | None,
        scope_column: str,
    ) -> str:
        if scope_model is None:
            return select_union_of_keys(sql, self.opened.model, [])  # ROOT is on no tenant's side

        rule_scope = sql.database.trim_to_key_length(scope_column, scope_model)
        walk = UpwardWalk(sql, ["rule_scope"])
        walk.define(config, f"SELECT {rule_scope}, {candidates.key} FROM {candidates.clause}")

        selects = []
        for table in walk.tables_of(self.opened.base_model):
            containing = KeyedClause(f"{table} p", "p.k")
            selects.append(
                select_rows_within_rule_scope(
                    sql, self.opened, containing, scope_model, "p.rule_scope"
                )
            )
        scope_met = sql.database.key_as_text("k", scope_model)
        for table in walk.tables_of(scope_model):
            onwards = UpwardWalk(sql, toward=self.opened.base_model, home_only=True)
            seed = f"SELECT k FROM {table} WHERE rule_scope = {scope_met}"
            onwards.define(require_model_config(scope_model), seed)
            for scopes in onwards.tables_of(self.opened.base_model):
                selects.append(f"SELECT k FROM {scopes}")
        return select_union_of_keys(sql, self.opened.model, selects)
