"""The text of the statement that ``select_relations`` runs, and the layout of its result.

The statement is a UNION ALL of selects with the same columns. The first, ``what``, says what a row
of the result means. The second, ``ends``, is when the membership that it rests on expires, if any.

    what                  third column     fourth column
    ROW_EXISTS            0                the key of a row that was asked about
    CHILD_OF_ROW          a row's key      which of ``child_models`` it also is
    GROUP_OF_ROW          a row's key      a group that holds it
    GROUP_OF_SCOPE        a scope's key    a group that holds it; only ``ends`` is of use
    GROUP_OF_USER         0                a group that the user is in
    AUTH_GROUP_OF_USER    0                an auth.Group that the user is in
    FIRST_LINK and on     a row's key      the key of its parent or owner; see ``numbered_links``
    below zero            the user's seats in the host's membership tables; see ``seats_of_user``

Keys of different models share those columns, so they travel as text.

Most models need no walk through their scopes: see ``joined_paths``. Then keys travel as numbers,
and a ROW_EXISTS row has the row's key in its third column, followed by the end of each path.
"""

from collections.abc import Sequence
from typing import NamedTuple

from django.db.models import Model

from goiter_authz._core.keys import key_kind
from goiter_authz._core.membership_tables import membership_tables
from goiter_authz._core.model_config import ModelConfig
from goiter_authz._core.owners import OwnerRelation
from goiter_authz._core.registry import registry_cache
from goiter_authz._core.user_model import user_relation
from goiter_authz._sql.builder import SqlBuilder
from goiter_authz._sql.group_walks import (
    define_groups_and_ancestors,
    define_groups_of_rows,
    is_user,
    memberships_of_integer_keys,
    memberships_of_user,
    user_auth_group_pairs,
)
from goiter_authz._sql.host_rows import (
    is_enforced_integer_path,
    join_relation_end,
    prepare_keys,
    relation_pairs,
    rows_with_path_ends,
    select_rows_with_keys,
)
from goiter_authz._sql.placeholders import ListPlaceholder
from goiter_authz._sql.scope_walks import UpwardWalk
from goiter_authz._sql.seats_of_user import TEXT_COLUMN_COUNT, SeatsOfUser

ROW_EXISTS = 0
GROUP_OF_ROW = 1
GROUP_OF_SCOPE = 2
GROUP_OF_USER = 3
AUTH_GROUP_OF_USER = 4
CHILD_OF_ROW = 5
FIRST_LINK = 6

# With more paths to scopes than this, they are walked and not joined.
_MAX_JOINED_SCOPE_PATHS = 13


class Link(NamedTuple):
    """A step from the rows of one model to their parents in a model, or to their owners."""

    source: ModelConfig
    end: ModelConfig | OwnerRelation


class JoinedPath(NamedTuple):
    """A path from the rows asked about to one of their scopes or owners."""

    path: str
    link: Link  # its last step
    source_column: int  # where that step starts: 0 is the row's own key, 1 the first path's end


@registry_cache
def numbered_links(config: ModelConfig) -> dict[int, Link]:
    """What each ``what`` from ``FIRST_LINK`` on stands for."""
    links = []
    for source in config.scope_chain:
        for parent_relation in source.parent_relations:
            link = Link(source, parent_relation.config)
            if link not in links:
                links.append(link)
    links += [Link(config, owner) for owner in config.owners]
    return dict(enumerate(links, FIRST_LINK))


@registry_cache
def joined_paths(config: ModelConfig) -> list[JoinedPath] | None:
    """The paths to a model's scopes and owners, if plain joins can read them. Else None.

    They can where all keys are integers and enforced foreign keys lead to every scope. One row of
    the result then holds all the scopes of a row, which is much quicker than a walk.
    """
    if not config.has_int_key:
        return None
    if any(key_kind(owner.model) != "int" for owner in config.owners):
        return None
    paths = _joined_scope_paths(config)
    if paths is None:
        return None
    for owner in config.owners:
        if is_enforced_integer_path(config.model, owner.path):
            paths.append(JoinedPath(owner.path, Link(config, owner), source_column=0))
    return paths


def _joined_scope_paths(config: ModelConfig) -> list[JoinedPath] | None:
    paths: list[JoinedPath] = []
    # The model in each column, with the path to it. The list grows as the loop runs.
    columns = [(config, "")]
    for column, (source, prefix) in enumerate(columns):
        for parent_relation in source.parent_relations:
            if not parent_relation.path:
                return None
            if not is_enforced_integer_path(source.model, parent_relation.path):
                return None
            if len(paths) == _MAX_JOINED_SCOPE_PATHS:
                return None  # a model that nests has endless paths, and so ends up here too
            path = prefix + parent_relation.path
            paths.append(JoinedPath(path, Link(source, parent_relation.config), column))
            columns.append((parent_relation.config, f"{path}__"))
    return paths


def build_relation_statement(
    sql: SqlBuilder, config: ModelConfig | None, has_many_keys: bool, has_user: bool
) -> str:
    """The text is cached for these arguments. Its placeholders are ``keys`` and ``user``."""
    statement = _RelationStatement(sql, config, has_seats=has_user and bool(membership_tables()))
    if config is not None:
        keys = ListPlaceholder.named("keys", many=has_many_keys, of_integers=config.has_int_key)
        statement.add_rows(config, keys)
    if has_user:
        statement.add_user(ListPlaceholder.named("user", many=False))
    return statement.finish()


class _RelationStatement:
    """Collects the selects of the UNION ALL, and gives them all the same columns."""

    def __init__(self, sql: SqlBuilder, config: ModelConfig | None, *, has_seats: bool) -> None:
        self._sql = sql
        self._text_column_count = TEXT_COLUMN_COUNT if has_seats else 0
        self._selects: list[str] = []
        # Memberships (what, a, ends, grp), which share one walk to their groups' ancestors.
        self._membership_seeds: list[str] = []

        paths = [] if config is None else joined_paths(config)
        self._walks_scopes = paths is None
        self._joined_paths = paths or []
        self._key_column_count = max(2, 1 + len(self._joined_paths))

    def add_rows(self, config: ModelConfig, keys: ListPlaceholder) -> None:
        """Read which of the rows exist, and their scopes, groups, owners and child models."""
        if self._walks_scopes:
            self._add_scopes_by_walk(config, keys)
        else:
            self._add_scopes_by_joins(config, keys)
        joined_links = [joined.link for joined in self._joined_paths]
        for what, link in numbered_links(config).items():
            if isinstance(link.end, OwnerRelation) and link not in joined_links:
                self._add_owners(what, config.model, link.end, keys)
        for position, child in enumerate(config.child_models):
            child_rows = select_rows_with_keys(self._sql, child.model, keys)
            columns = [self._key("k", child.model), self._key(str(position))]
            self._add_select(CHILD_OF_ROW, columns, self._sql.define_table(["k"], [child_rows]))

    def add_user(self, user: ListPlaceholder) -> None:
        """Read the user's groups of both kinds."""
        sql = self._sql
        for memberships in memberships_of_user(sql, user):
            self._add_memberships(GROUP_OF_USER, "0", memberships)
        if user_relation("groups"):
            source = f"{user_auth_group_pairs(sql)} e WHERE {is_user(sql, 'e.authz_from', user)}"
            self._add_select(AUTH_GROUP_OF_USER, [self._key("0"), self._key("e.authz_to")], source)
        if self._text_column_count:
            self._add_seats(SeatsOfUser(sql, user))

    def _add_seats(self, seats: SeatsOfUser) -> None:
        no_end = self._sql.database.typed_null("timestamptz")
        for own_groups in seats.own_groups():
            self._membership_seeds.append(
                f"SELECT {GROUP_OF_USER}, {self._key('0')}, {no_end}, g.id FROM {own_groups}"
            )
        for select in seats.selects():
            numbers = [self._key(number) for number in select.numbers]
            self._add_select(
                select.what, numbers, select.source, ends=select.ends, texts=select.texts
            )

    def finish(self) -> str:
        if self._membership_seeds:
            groups = define_groups_and_ancestors(
                self._sql, self._membership_seeds, ["what", "a", "ends"]
            )
            self._add_select("what", ["a", self._key("grp")], groups, ends="ends")
        return self._sql.with_tables(*self._selects)

    def _add_scopes_by_joins(self, config: ModelConfig, keys: ListPlaceholder) -> None:
        sql = self._sql
        paths = [joined.path for joined in self._joined_paths]
        path_ends = [f"e.authz_{number}" for number in range(len(paths))]
        condition = sql.in_list("e.authz_from", keys)
        if keys.many:
            condition += sql.database.lower_row_estimate("e.authz_from")
        source = f"{rows_with_path_ends(sql, config.model, paths)} e WHERE {condition}"
        self._add_select(ROW_EXISTS, ["e.authz_from", *path_ends], source)

        memberships = memberships_of_integer_keys(sql, config, keys)
        self._add_memberships(GROUP_OF_ROW, "m.object_int", memberships)

    def _add_scopes_by_walk(self, config: ModelConfig, keys: ListPlaceholder) -> None:
        # Each step records which link it took and the key that it came from, so the walk's tables
        # (what, a, k) are the edges of the graph as they stand.
        sql = self._sql
        link_numbers = {link: what for what, link in numbered_links(config).items()}

        def step_columns(child: ModelConfig, parent: ModelConfig) -> list[str]:
            return [str(link_numbers[Link(child, parent)]), self._key("p.k", child.model)]

        seed = select_rows_with_keys(sql, config.model, keys, [str(ROW_EXISTS), self._key("0")])
        walk = UpwardWalk(sql, ["what", "a"], step_columns=step_columns)
        walk.define(config, seed)
        for visited, table in walk.row_tables.items():
            self._add_select("what", ["a", self._key("k", visited.model)], table)

        # A walk by a ViaGroup scope has already found the rows' groups.
        group_tables = dict(walk.group_tables)
        if config not in group_tables:
            group_tables[config] = define_groups_of_rows(sql, config, walk.row_tables[config])
        for visited, table in group_tables.items():
            what = GROUP_OF_ROW if visited is config else GROUP_OF_SCOPE
            columns = [self._key("k", visited.model), self._key("grp")]
            self._add_select(what, columns, table, ends="ends")

    def _add_owners(
        self, what: int, model: type[Model], owner: OwnerRelation, keys: ListPlaceholder
    ) -> None:
        sql = self._sql
        pairs = relation_pairs(sql, model, [owner.path])
        owner_row = join_relation_end(sql, model, [owner.path], owner.model)
        condition = sql.in_list("e.authz_from", prepare_keys(sql, model, keys))
        columns = [self._key("e.authz_from", model), self._key(owner_row.key, owner.model)]
        self._add_select(what, columns, f"{pairs} e {owner_row.clause} WHERE {condition}")

    def _add_memberships(self, what: int, member_key: str, source: str) -> None:
        self._membership_seeds.append(
            f"SELECT {what}, {self._key(member_key)}, m.expires_at, m.group_id FROM {source}"
        )

    def _add_select(
        self,
        what: int | str,
        key_columns: list[str],
        source: str,
        *,
        ends: str = "",
        texts: Sequence[str] = (),
    ) -> None:
        database = self._sql.database
        ends = ends or database.typed_null("timestamptz")
        padding = [database.typed_null("bigint")] * (self._key_column_count - len(key_columns))
        padding += [database.exact_text(text) for text in texts]
        padding += [database.typed_null("text")] * (self._text_column_count - len(texts))
        columns = ", ".join([str(what), ends, *key_columns, *padding])
        self._selects.append(f"SELECT {columns} FROM {source}")

    def _key(self, column: str, model: type[Model] | None = None) -> str:
        """A key in the type of this statement's key columns. With no model, it is a number."""
        database = self._sql.database
        if not self._walks_scopes:
            return database.full_width_integer(column)
        if model is None:
            return database.full_width_text(column)
        return database.key_as_text(column, model)
