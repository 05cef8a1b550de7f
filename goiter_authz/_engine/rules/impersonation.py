"""The users whom an allow of ``impersonate`` does not reach. Checks and lists share this SQL."""

from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import Any

from django.contrib.auth.models import Group as AuthGroup
from django.db.models import Q

from goiter_authz._core.actions import IMPERSONATE
from goiter_authz._core.keys import Key, Ref, to_key
from goiter_authz._core.registry import Entry, entries
from goiter_authz._core.rule import EVERYBODY, ON_EVERYTHING, Rule
from goiter_authz._core.settings import setting
from goiter_authz._core.user_model import user_model, user_relation
from goiter_authz._engine.lists import membership_filters as members
from goiter_authz._engine.lists.filter_builder import ALL_ROWS, any_of
from goiter_authz._engine.rules.loader import Rulebook
from goiter_authz._engine.snapshot import field_values as values
from goiter_authz._engine.snapshot.object_relations import Reader
from goiter_authz._sql import key_sets
from goiter_authz._sql.key_subquery import Keys, compiled
from goiter_authz.models import Group, RoleAccess
from goiter_authz.models._references import rows
from goiter_authz.models._role_access import ALLOW

VETO = Rule(
    EVERYBODY,
    frozenset([IMPERSONATE]),
    ON_EVERYTHING,
    deny=True,
    priority=2**31,
    origin="the rule that nobody impersonates a superuser",
)


def is_asked(word: str, entry: Entry | None) -> bool:
    return word == IMPERSONATE and entry is not None and user_model() in entry.lineage


def on_row(reader: Reader, rules: Sequence[Rule], key: Key) -> list[Rule]:
    if getattr(values.stored_rows(reader, user_model(), [key]).get(key), "is_superuser", False):
        return [*rules, VETO]
    return [
        rule
        for rule in rules
        if rule.deny or not rule.scope or not _outsiders(reader, rule.scope, [key])
    ]


def preload(reader: Reader, rules: Iterable[Rule], keys: list[Key]) -> None:
    values.stored_rows(reader, user_model(), keys)
    for scope in {rule.scope for rule in rules if rule.scope and not rule.deny}:
        _outsiders(reader, scope, keys)


def _outsiders(reader: Reader, scope: Ref, keys: list[Key]) -> dict[Key, bool]:
    def read(missing: list[Key]) -> dict[Key, bool]:
        users = values.having_keys(user_model(), missing).filter(holding_outside(reader, scope))
        return {to_key(user_model(), key): True for key in users.values_list("pk", flat=True)}

    return reader.known.many(("outsiders", scope), keys, read)


def holding_outside(reader: Reader, scope: Ref) -> Q:
    """The users with a group, an allow, an object or a Django permission outside a scope."""
    return reader.known.one(("outside", scope), lambda: any_of(list(_holdings(reader, scope))))


def _holdings(reader: Reader, scope: Ref) -> Iterator[Q]:
    reader.known.open_ended = True
    groups = rows(Group).exclude(pk__in=Keys(members.scoped_within(Group, [scope])))
    yield _holders("group", groups, "pk")
    allows = rows(RoleAccess).filter(effect=ALLOW).exclude(expires_at__lte=reader.now)
    allows = allows.exclude(pk__in=Keys(members.scoped_within(RoleAccess, [scope])))
    yield from (_holders(kind, allows, kind) for kind in ("user", "group", "auth_group"))
    # What everybody holds, the impersonator holds already.
    shared = allows.filter(audience__isnull=False).values_list("conditions", flat=True)
    if any(_reads_the_user(each) for each in shared):
        yield ALL_ROWS
    written = [rule for rule in Rulebook().from_files() if not rule.deny]
    places = reader.facts_at(rule.scope for rule in written)
    for keys, _ in members.named_by(
        rule
        for rule in written
        if not (rule.scope in places and scope in places[rule.scope].scopes)
        and (rule.accessor.kind != "audience" or _reads_the_user(rule.conditions))
    ):
        yield Q(pk__in=Keys(keys)) if keys else ALL_ROWS
    for entry in entries() if setting("OWNERSHIP") else ():
        inside = Keys(partial(key_sets.inside, entry.model, [scope]))
        for owner in entry.owners:
            yield _holders(
                owner.kind, rows(entry.model).exclude(pk__in=inside), f"{owner.path}__pk"
            )
    if user_relation("user_permissions"):
        yield _holders("user", rows(user_model()).filter(user_permissions__isnull=False), "pk")
    yield _holders("auth_group", rows(AuthGroup).filter(permissions__isnull=False), "pk")


def _reads_the_user(conditions: object) -> bool:
    return any(each in str(conditions) for each in ("user::", "'user'", '"user"'))


def _holders(kind: str, source: Any, path: str) -> Q:
    keys = source.filter(**{f"{path}__isnull": False}).values(path)
    if kind == "group":
        return members.users_in(partial(compiled, keys.query))
    if kind == "user":
        return Q(pk__in=keys)
    in_groups = rows(user_model()).filter(groups__in=keys) if user_relation("groups") else None
    return Q(pk__in=[] if in_groups is None else in_groups.values("pk"))
