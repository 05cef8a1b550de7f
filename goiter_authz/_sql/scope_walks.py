"""Recursive CTEs through the host's scopes: up from rows, and down from scopes.

A walk has one common table for each model on its way. Only the table of a model that nests in
itself is recursive, since the scopes of several models never form a ring.
"""

from collections.abc import Callable, Collection, Sequence
from typing import TypeAlias

from django.db.models import Model

from goiter_authz._core.keys import RowRef
from goiter_authz._core.model_config import ModelConfig, ParentRelation
from goiter_authz._sql.builder import SqlBuilder
from goiter_authz._sql.generic_pairs import generic_pairs
from goiter_authz._sql.group_walks import (
    define_groups_and_descendants,
    define_groups_of_rows,
    from_previous,
    rows_held_by_groups,
)
from goiter_authz._sql.host_rows import (
    KeyedClause,
    join_host_row,
    join_relation_end,
    select_pairs,
    select_rows_with_keys,
    select_union_of_keys,
)
from goiter_authz.models import Group
from goiter_authz.models._group import OWN_GROUP

StepColumns: TypeAlias = Callable[[ModelConfig, ModelConfig], list[str]]
"""Gives the values of the carried columns for a step from a child model to a parent model."""

SelectFromCandidates: TypeAlias = Callable[
    [SqlBuilder, ModelConfig, KeyedClause, type[Model] | None, str], str
]
"""Makes a key set from the rows that rules name, as ``select_rows_within_rule_scope`` does."""


class UpwardWalk:
    """A walk from some rows up through the scopes that they lie in.

    For documents in nested folders in accounts, ``define`` adds::

        documents(carried, k) AS (<seed>),
        folders(carried, k) AS (
            SELECT DISTINCT p.carried, e.authz_to FROM documents p JOIN <document, folder> e ...
            UNION SELECT p.carried, e.authz_to FROM folders p JOIN <folder, parent> e ...
        ),
        accounts(carried, k) AS (
            SELECT DISTINCT p.carried, e.authz_to FROM folders p JOIN <folder, account> e ...
        )

    A step copies the ``carried`` columns, unless ``step_columns`` gives other values for them.
    With ``toward``, the walk leaves out the models that do not lead to that one. With
    ``home_only``, it takes only the steps to a model's ``home_parents``.
    """

    def __init__(
        self,
        sql: SqlBuilder,
        carried: Sequence[str] = (),
        *,
        step_columns: StepColumns | None = None,
        toward: type[Model] | None = None,
        home_only: bool = False,
    ) -> None:
        self._sql = sql
        self._carried = carried
        self._step_columns = step_columns
        self._toward = toward
        self._home_only = home_only
        # The table (*carried, k) of each model that the walk met.
        self.row_tables: dict[ModelConfig, str] = {}
        # The table (*carried, k, ends, grp) of each model that it left by a ViaGroup scope.
        self.group_tables: dict[ModelConfig, str] = {}

    def define(self, start: ModelConfig, seed: str) -> None:
        """Add the walk's tables. The seed selects the carried columns, and then a row's key."""
        selects_by_model = {start: [seed]}
        # A model comes before its scopes here, so all steps into it are known when its turn comes.
        for config in start.scope_chain:
            if config not in selects_by_model:
                continue
            self._define_row_table(config, selects_by_model[config])
            for parent_relation in _relations_of(config, self._home_only):
                parent = parent_relation.config
                if parent is config or not self._is_on_the_way(parent):
                    continue
                if parent_relation.path:
                    step = self._step_by_field(config, parent, [parent_relation])
                else:
                    step = self._step_by_group(config, parent)
                selects_by_model.setdefault(parent, []).append(step)

    def tables_of(self, base_model: type[Model]) -> list[str]:
        """The tables that hold rows of a model, or of models that extend it."""
        return [
            table for config, table in self.row_tables.items() if config.base_model is base_model
        ]

    def _is_on_the_way(self, config: ModelConfig) -> bool:
        if self._toward is None:
            return True
        return self._toward is config.base_model or self._toward in config.enclosing_models

    def _define_row_table(self, config: ModelConfig, selects: list[str]) -> None:
        name = self._sql.new_table_name()
        self.row_tables[config] = name
        nesting = _nesting_relations(config, self._home_only)
        if nesting:
            selects = [*selects, self._step_by_field(config, config, nesting)]
        self._sql.define_table([*self._carried, "k"], selects, name)

    def _columns(self, child: ModelConfig, parent: ModelConfig, parent_key: str) -> str:
        if self._step_columns is None:
            carried = from_previous(self._carried)
        else:
            carried = self._step_columns(child, parent)
        return ", ".join([*carried, parent_key])

    def _step_by_field(
        self, child: ModelConfig, parent: ModelConfig, relations: Sequence[ParentRelation]
    ) -> str:
        sql = self._sql
        pairs = _parent_pairs(sql, child, relations)
        # The pairs of a generic key come from the parent's own table, so they need no second look.
        paths = [str(relation.path) for relation in relations if not relation.generic_key]
        join_pairs = sql.database.lookup_join(pairs, "e", "e.authz_from = p.k")
        parent_row = join_relation_end(sql, child.model, paths, parent.model)
        columns = self._columns(child, parent, parent_row.key)
        # Many rows share a parent. A nesting step has its own table's UNION to drop duplicates.
        if parent is not child:
            columns = f"DISTINCT {columns}"
        joins = f"{join_pairs} {parent_row.clause}"
        return sql.walk_step([columns], self.row_tables[child], "k", joins)

    def _step_by_group(self, child: ModelConfig, parent: ModelConfig) -> str:
        # SELECT DISTINCT p.carried, h.pk FROM <the groups that hold the child rows> p
        # JOIN <groups> g ON g.id = p.grp AND <g is the own group of a parent row>
        # JOIN <parent> h ON h.pk = g.scope_id
        sql = self._sql
        database = sql.database
        if child not in self.group_tables:
            self.group_tables[child] = define_groups_of_rows(
                sql, child, self.row_tables[child], self._carried
            )
        is_own_group = _is_own_group(sql, parent)
        on = f"g.id = p.grp AND {is_own_group}{database.lower_row_estimate('p.grp')}"
        join_group = database.lookup_join(sql.table(Group), "g", on)
        scope_key = database.text_as_key("g.scope_id", parent.base_model, only_when=is_own_group)
        parent_row = join_host_row(sql, parent.model, scope_key)
        return (
            f"SELECT DISTINCT {self._columns(child, parent, parent_row.key)} "
            f"FROM {self.group_tables[child]} p {join_group} {parent_row.clause}"
        )


def select_rows_within_rule_scope(
    sql: SqlBuilder,
    config: ModelConfig,
    candidates: KeyedClause,
    scope_model: type[Model] | None,
    scope_column: str,
) -> str:
    """The SELECT of a key set: the candidates that lie in the rule scope named beside each.

    ``scope_column`` holds the key of a row of ``scope_model``, as text. With no scope model the
    rules are at ROOT, and every candidate counts.
    """
    key = candidates.key
    if scope_model is None:
        return select_union_of_keys(sql, config.model, [f"SELECT {key} FROM {candidates.clause}"])

    # Each candidate walks up, carrying its own key and its rule's scope, and is kept if it meets
    # that scope. Unlike a walk down, this costs the same for one scope as for thousands.
    rule_scope = sql.database.trim_to_key_length(scope_column, scope_model)
    walk = UpwardWalk(sql, ["obj", "rule_scope"], toward=scope_model)
    walk.define(config, f"SELECT {key}, {rule_scope}, {key} FROM {candidates.clause}")
    scope_met = sql.database.key_as_text("k", scope_model)
    selects = [
        f"SELECT obj FROM {table} WHERE rule_scope = {scope_met}"
        for table in walk.tables_of(scope_model)
    ]
    return select_union_of_keys(sql, config.model, selects)


def define_rows_in_scopes(
    sql: SqlBuilder, wanted: ModelConfig, scopes: Collection[RowRef], home_only: bool = False
) -> str | None:
    """A table ``(k)`` of the rows that are, or lie in, one of the scopes. None if none can."""
    # From the outermost model inwards, each gets:
    #
    # rows(k) AS (
    #     <those of the scopes that are rows of this model>
    #     UNION <the children of the rows in each parent model's table>
    #     UNION <the children of the rows in this table, if the model nests>
    # )
    tables: dict[ModelConfig, str] = {}
    for config in reversed(wanted.scope_chain):
        selects = []
        keys = [scope.key for scope in scopes if scope.model is config.base_model]
        if keys:
            selects.append(select_rows_with_keys(sql, config.model, keys))
        selects += _steps_down_from_parents(sql, config, tables, home_only)
        if not selects:
            continue
        name = sql.new_table_name()
        nesting = _nesting_relations(config, home_only)
        if nesting:
            selects.append(_step_down_by_field(sql, config, name, nesting))
        tables[config] = sql.define_table(["k"], selects, name)
    return tables.get(wanted)


def _steps_down_from_parents(
    sql: SqlBuilder, child: ModelConfig, tables: dict[ModelConfig, str], home_only: bool
) -> list[str]:
    steps = []
    for parent_relation in _relations_of(child, home_only):
        parent = parent_relation.config
        if parent not in tables:
            continue
        if parent_relation.path:
            step = _step_down_by_field(sql, child, tables[parent], [parent_relation])
        else:
            step = _step_down_by_group(sql, child, parent, tables[parent])
        steps.append(step)
    return steps


def _step_down_by_field(
    sql: SqlBuilder, child: ModelConfig, parents_table: str, relations: Sequence[ParentRelation]
) -> str:
    pairs = _parent_pairs(sql, child, relations)
    join = sql.database.lookup_join(pairs, "e", "e.authz_to = p.k", not_null_column="authz_from")
    return sql.walk_step(["e.authz_from"], parents_table, "k", join)


def _step_down_by_group(
    sql: SqlBuilder, child: ModelConfig, parent: ModelConfig, parents_table: str
) -> str:
    """Select the rows that are held by the parents' own groups, or by groups below those."""
    scoped_groups = select_policy_rows_scoped_to(sql, Group, "scope", parent, parents_table)
    own_groups = f"{scoped_groups} WHERE {_is_own_group(sql, parent)}"
    rows = rows_held_by_groups(sql, child, define_groups_and_descendants(sql, [own_groups]))
    return f"SELECT {rows.key} FROM {rows.clause}"


def select_policy_rows_scoped_to(
    sql: SqlBuilder,
    policy_model: type[Model],
    prefix: str,
    scope_config: ModelConfig,
    scopes_table: str,
) -> str:
    """Select the ids of our own rows ``g`` whose scope is one of the rows ``k`` of a table.

    ``prefix`` says which pair of columns holds the scope: ``"scope"`` or ``"tenant"``.
    """
    database = sql.database
    scope_model = scope_config.base_model
    on = (
        f"g.{prefix}_id = {database.key_as_text('p.k', scope_model)} "
        f"AND g.{prefix}_type_id = {sql.content_type(scope_model)}"
        f"{database.lower_row_estimate('p.k')}"
    )
    join = database.lookup_join(sql.table(policy_model), "g", on, not_null_column="id")
    return f"SELECT g.id FROM {scopes_table} p {join}"


def _parent_pairs(sql: SqlBuilder, child: ModelConfig, relations: Sequence[ParentRelation]) -> str:
    """Like ``relation_pairs``, for relations by any kind of field."""
    selects = []
    for relation in relations:
        if relation.generic_key:
            selects.append(generic_pairs(sql, child.model, relation.generic_key, relation.model))
        else:
            selects.append(select_pairs(sql, child.model, str(relation.path)))
    return f"({' UNION ALL '.join(selects)})"


def _relations_of(config: ModelConfig, home_only: bool) -> Sequence[ParentRelation]:
    relations = config.parent_relations
    if home_only:
        return [relation for relation in relations if relation.config in config.home_parents]
    return relations


def _nesting_relations(config: ModelConfig, home_only: bool) -> list[ParentRelation]:
    """The relations by which a model's rows lie in other rows of the same model."""
    return [
        parent_relation
        for parent_relation in _relations_of(config, home_only)
        if parent_relation.path and parent_relation.config is config
    ]


def _is_own_group(sql: SqlBuilder, config: ModelConfig) -> str:
    """The condition that the group ``g`` is ``Group.objects.of(row)`` for a row of a model."""
    return (
        f"g.scope_type_id = {sql.content_type(config.base_model)} "
        f"AND g.name = {sql.parameter(OWN_GROUP)}"
    )
