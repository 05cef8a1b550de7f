"""The users whom an allow of ``impersonate`` does not reach. Checks and lists share this SQL."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from django.contrib.auth.models import Group as AuthGroup
from django.db.models import Q

from goiter_authz._core.actions import IMPERSONATE
from goiter_authz._core.keys import Key, RowRef, to_key
from goiter_authz._core.registry import ModelConfig, all_model_configs
from goiter_authz._core.rule import EVERYBODY, ON_EVERYTHING, Rule
from goiter_authz._core.rule_origins import BuiltIn
from goiter_authz._core.settings import get_setting
from goiter_authz._core.user_model import user_model, user_relation
from goiter_authz._engine.membership_filters import (
    policy_rows_within,
    users_in_groups,
    users_named_by,
)
from goiter_authz._engine.rules.loader import RuleLoader
from goiter_authz._engine.snapshot.field_values import rows_with_keys, stored_rows
from goiter_authz._engine.snapshot.reader import Snapshot
from goiter_authz._sql.filters import ALL_ROWS, any_of
from goiter_authz._sql.key_sets import FromQuery, RowsInScopes
from goiter_authz._sql.key_subquery import KeySubquery, pk_in
from goiter_authz.models import Group, RoleAccess
from goiter_authz.models._references import unfiltered
from goiter_authz.models._role_access import ALLOW

SUPERUSER_VETO = Rule(
    EVERYBODY,
    frozenset([IMPERSONATE]),
    ON_EVERYTHING,
    deny=True,
    priority=2**31,
    origin=BuiltIn("the rule that nobody impersonates a superuser"),
)


def is_impersonation(word: str, config: ModelConfig | None) -> bool:
    return word == IMPERSONATE and config is not None and user_model() in config.lineage


def fence_impersonation(snapshot: Snapshot, rules: Sequence[Rule], key: Key) -> list[Rule]:
    if getattr(stored_rows(snapshot, user_model(), [key]).get(key), "is_superuser", False):
        return [*rules, SUPERUSER_VETO]
    return [
        rule
        for rule in rules
        if rule.deny or not rule.scope or not _outsiders(snapshot, rule.scope, [key])
    ]


def preload_impersonation(snapshot: Snapshot, rules: Iterable[Rule], keys: list[Key]) -> None:
    stored_rows(snapshot, user_model(), keys)
    for scope in {rule.scope for rule in rules if rule.scope and not rule.deny}:
        _outsiders(snapshot, scope, keys)


def _outsiders(snapshot: Snapshot, scope: RowRef, keys: list[Key]) -> dict[Key, bool]:
    def read(missing: list[Key]) -> dict[Key, bool]:
        users = rows_with_keys(user_model(), missing).filter(
            users_with_access_outside(snapshot, scope)
        )
        return {to_key(user_model(), key): True for key in users.values_list("pk", flat=True)}

    return snapshot.cache.get_or_read_many(("outsiders", scope), keys, read)


def users_with_access_outside(snapshot: Snapshot, scope: RowRef) -> Q:
    """The users with a group, an allow, an object or a Django permission outside a scope."""
    return snapshot.cache.get_or_read(
        ("outside", scope), lambda: any_of(list(_holdings(snapshot, scope)))
    )


def _holdings(snapshot: Snapshot, scope: RowRef) -> Iterator[Q]:
    snapshot.cache.may_read_any_table = True
    groups = unfiltered(Group).exclude(pk__in=KeySubquery(policy_rows_within(Group, [scope])))
    yield _holders("group", groups, "pk")
    allows = unfiltered(RoleAccess).filter(effect=ALLOW).exclude(expires_at__lte=snapshot.now)
    allows = allows.exclude(pk__in=KeySubquery(policy_rows_within(RoleAccess, [scope])))
    yield from (_holders(kind, allows, kind) for kind in ("user", "group", "auth_group"))
    # What everybody holds, the impersonator holds already.
    shared = allows.filter(audience__isnull=False).values_list("conditions", flat=True)
    if any(_reads_the_user(each) for each in shared):
        yield ALL_ROWS
    written = [rule for rule in RuleLoader(Snapshot()).from_stores() if not rule.deny]
    places = snapshot.relations_at(rule.scope for rule in written)
    for keys, _ in users_named_by(
        rule
        for rule in written
        if not (rule.scope in places and scope in places[rule.scope].scopes)
        and (rule.accessor.kind != "audience" or _reads_the_user(rule.conditions))
    ):
        yield pk_in(keys) if keys else ALL_ROWS
    for config in all_model_configs() if get_setting("OWNERSHIP") else ():
        inside = KeySubquery(RowsInScopes(config.model, [scope]))
        for owner in config.owners:
            yield _holders(
                owner.kind, unfiltered(config.model).exclude(pk__in=inside), f"{owner.path}__pk"
            )
    if user_relation("user_permissions"):
        yield _holders(
            "user", unfiltered(user_model()).filter(user_permissions__isnull=False), "pk"
        )
    yield _holders("auth_group", unfiltered(AuthGroup).filter(permissions__isnull=False), "pk")


def _reads_the_user(conditions: object) -> bool:
    return any(each in str(conditions) for each in ("user::", "'user'", '"user"'))


def _holders(kind: str, source: Any, path: str) -> Q:
    keys = source.filter(**{f"{path}__isnull": False}).values(path)
    if kind == "group":
        return users_in_groups(FromQuery(keys.query))
    if kind == "user":
        return Q(pk__in=keys)
    in_groups = (
        unfiltered(user_model()).filter(groups__in=keys) if user_relation("groups") else None
    )
    return Q(pk__in=[] if in_groups is None else in_groups.values("pk"))
