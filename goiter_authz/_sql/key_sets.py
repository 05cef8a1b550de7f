"""Key sets: descriptions of sets of rows, from which the filters of lists are made.

Each class is a ``KeySet``. Called with a builder, it defines the common tables that it needs and
returns a SELECT of one column, ``k``. That is the host's own key column, and not our stored copy
of a key, so a set is exact under any collation.

They hold models and not ``ModelConfig`` objects, so that a queryset can be pickled.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

from django.db.models import Model
from django.db.models.sql import Query

from goiter_authz._core.keys import Key, RowRef
from goiter_authz._core.model_config import require_model_config
from goiter_authz._core.owners import OwnerRelation
from goiter_authz._sql.builder import KeySet, SqlBuilder
from goiter_authz._sql.host_rows import (
    prepare_keys,
    relation_pairs,
    select_rows_with_keys,
    select_union_of_keys,
)
from goiter_authz._sql.scope_walks import (
    UpwardWalk,
    define_rows_in_scopes,
)

# SQLite takes at most 500 terms in one UNION.
_MAX_TERMS_IN_UNION = 200


@dataclass(frozen=True, eq=False)
class RowsWithKeys:
    """The rows that have exactly these keys, however many there are."""

    model: type[Model]
    keys: Collection[Key]

    def __call__(self, sql: SqlBuilder) -> str:
        select = select_rows_with_keys(sql, self.model, self.keys)
        return select_union_of_keys(sql, self.model, [select])


@dataclass(frozen=True, eq=False)
class AllRows:
    """Every row of a model."""

    model: type[Model]

    def __call__(self, sql: SqlBuilder) -> str:
        select = f"SELECT {sql.pk_column(self.model)} FROM {sql.table(self.model)}"
        return select_union_of_keys(sql, self.model, [select])


@dataclass(frozen=True, eq=False)
class UnionOf:
    """The rows in any of several key sets.

    Planners serve a UNION by index, where they would scan the table for an OR of subqueries.
    """

    sets: Sequence[KeySet]

    def __call__(self, sql: SqlBuilder) -> str:
        if len(self.sets) == 1:
            return self.sets[0](sql)
        if len(self.sets) > _MAX_TERMS_IN_UNION:
            starts = range(0, len(self.sets), _MAX_TERMS_IN_UNION)
            batches = [UnionOf(self.sets[start : start + _MAX_TERMS_IN_UNION]) for start in starts]
            return UnionOf(batches)(sql)
        selects = [sql.select_key_set(key_set) for key_set in self.sets]
        return f"SELECT k FROM {sql.define_table(['k'], selects)}"


@dataclass(frozen=True, eq=False)
class FromQuery:
    """The keys that an ORM query of one column selects."""

    query: Query

    def __call__(self, sql: SqlBuilder) -> str:
        # The common table is there to name the column.
        table = sql.define_table(["k"], [sql.embed_query(self.query)])
        return f"SELECT k FROM {table}"


@dataclass(frozen=True, eq=False)
class RowsInScopes:
    """The rows that are, or lie in, one of the scopes."""

    model: type[Model]
    scopes: Collection[RowRef]
    home_only: bool = False  # goes only by ``ModelConfig.home_parents``

    def __call__(self, sql: SqlBuilder) -> str:
        config = require_model_config(self.model)
        table = define_rows_in_scopes(sql, config, self.scopes, self.home_only)
        if table is None:
            return select_union_of_keys(sql, self.model, [])
        return f"SELECT k FROM {table}"


@dataclass(frozen=True, eq=False)
class ScopesSharingRows:
    """The rows of ``model`` that contain a row of ``held`` which also lies in one of the scopes."""

    model: type[Model]
    held: type[Model]
    scopes: Collection[RowRef]

    def __call__(self, sql: SqlBuilder) -> str:
        # Walk down from the scopes to the held rows, and then up from those to the model.
        held_rows = define_rows_in_scopes(sql, require_model_config(self.held), self.scopes)
        if held_rows is None:
            return select_union_of_keys(sql, self.model, [])
        return _select_scopes_of(sql, self.model, self.held, held_rows)


@dataclass(frozen=True, eq=False)
class ScopesOfRows:
    """The rows of ``model`` that are, or contain, one of these rows of ``held``."""

    model: type[Model]
    held: type[Model]
    keys: KeySet
    home_only: bool = False  # goes only by ``ModelConfig.home_parents``

    def __call__(self, sql: SqlBuilder) -> str:
        held_rows = sql.define_table(["k"], [sql.select_key_set(self.keys)])
        return _select_scopes_of(sql, self.model, self.held, held_rows, self.home_only)


def _select_scopes_of(
    sql: SqlBuilder, model: type[Model], held: type[Model], table: str, home_only: bool = False
) -> str:
    """Walk up from a table ``(k)`` of rows of ``held``, and select the rows of ``model`` met."""
    base_model = require_model_config(model).base_model
    walk = UpwardWalk(sql, toward=base_model, home_only=home_only)
    walk.define(require_model_config(held), f"SELECT k FROM {table}")
    selects = [f"SELECT k FROM {scopes}" for scopes in walk.tables_of(base_model)]
    return select_union_of_keys(sql, model, selects)


@dataclass(frozen=True, eq=False)
class OwnedRows:
    """The rows whose owner, by one owner relation, has one of the keys."""

    model: type[Model]
    owner: OwnerRelation
    keys: Collection[Key]

    def __call__(self, sql: SqlBuilder) -> str:
        # SELECT e.authz_from FROM <row, owner> e WHERE e.authz_to IN <keys>
        #
        # The foreign key matches as the host's collation says, just as it does in a check.
        pairs = relation_pairs(sql, self.model, [self.owner.path])
        is_owner = sql.in_list("e.authz_to", prepare_keys(sql, self.owner.model, self.keys))
        select = f"SELECT e.authz_from FROM {pairs} e WHERE {is_owner}"
        return select_union_of_keys(sql, self.model, [select])
