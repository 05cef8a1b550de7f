"""The two limits on ``impersonate``, which keep it from being a way to gain access.

Nobody impersonates a superuser. And an allow that is not at ROOT does not reach a user who holds
anything outside the allow's scope. Checks and lists share the SQL for that, so they agree.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from django.contrib.auth.models import Group as AuthGroup
from django.db.models import Model, Q, QuerySet

from goiter_authz._core.actions import IMPERSONATE
from goiter_authz._core.keys import Key, RowRef, to_key
from goiter_authz._core.model_config import ModelConfig, all_model_configs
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
from goiter_authz._engine.seat_filters import users_with_seats_outside
from goiter_authz._engine.snapshot.field_values import rows_with_keys, stored_rows
from goiter_authz._engine.snapshot.reader import Snapshot
from goiter_authz._languages.conditions.context_names import context_names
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
    priority=2**31,  # above any priority that a rule can be given
    origin=BuiltIn("the rule that nobody impersonates a superuser"),
)


def is_impersonation(action: str, config: ModelConfig | None) -> bool:
    """Is this ``impersonate`` on a user? On any other model it is an ordinary action."""
    return action == IMPERSONATE and config is not None and user_model() in config.lineage


def limit_impersonation_of_user(
    snapshot: Snapshot, rules: Sequence[Rule], user_key: Key
) -> list[Rule]:
    """Apply both limits to the rules about impersonating one user."""
    user = stored_rows(snapshot, user_model(), [user_key]).get(user_key)
    if getattr(user, "is_superuser", False):
        return [*rules, SUPERUSER_VETO]

    remaining_rules = []
    for rule in rules:
        if rule.deny or rule.scope is None:
            remaining_rules.append(rule)
            continue
        if user_key not in _keys_with_access_outside(snapshot, rule.scope, [user_key]):
            remaining_rules.append(rule)
    return remaining_rules


def preload_impersonation(snapshot: Snapshot, rules: Iterable[Rule], user_keys: list[Key]) -> None:
    """Read for many users at once what ``limit_impersonation_of_user`` will ask about each."""
    stored_rows(snapshot, user_model(), user_keys)
    allow_scopes = {rule.scope for rule in rules if rule.scope is not None and not rule.deny}
    for scope in allow_scopes:
        _keys_with_access_outside(snapshot, scope, user_keys)


def _keys_with_access_outside(snapshot: Snapshot, scope: RowRef, user_keys: list[Key]) -> set[Key]:
    """Those of the users who hold anything outside the scope."""

    def read(missing_keys: list[Key]) -> dict[Key, bool]:
        users = rows_with_keys(user_model(), missing_keys)
        users = users.filter(users_with_access_outside(snapshot, scope))
        return {to_key(user_model(), pk): True for pk in users.values_list("pk", flat=True)}

    topic = ("has access outside", scope)
    return set(snapshot.cache.get_or_read_many(topic, user_keys, read))


def users_with_access_outside(snapshot: Snapshot, scope: RowRef) -> Q:
    """The users with a group, seat, allow, object or Django permission outside a scope."""

    def build() -> Q:
        # One subquery for each way of holding something, so that no join repeats a user:
        #
        #     id IN (<members of groups outside>) OR id IN (<named by allows outside>) OR ...
        snapshot.cache.may_read_any_table = True
        return any_of(
            [
                _members_of_groups_outside(scope),
                *users_with_seats_outside(scope),
                *_holders_of_stored_allows_outside(snapshot, scope),
                *_holders_of_file_allows_outside(snapshot, scope),
                *_owners_of_objects_outside(scope),
                *_holders_of_django_permissions(),
            ]
        )

    return snapshot.cache.get_or_read(("access outside filter", scope), build)


def _members_of_groups_outside(scope: RowRef) -> Q:
    groups_inside = KeySubquery(policy_rows_within(Group, [scope]))
    groups_outside = unfiltered(Group).exclude(pk__in=groups_inside)
    return _users_behind("group", groups_outside, "pk")


def _holders_of_stored_allows_outside(snapshot: Snapshot, scope: RowRef) -> list[Q]:
    rules_inside = KeySubquery(policy_rows_within(RoleAccess, [scope]))
    allows = unfiltered(RoleAccess).filter(effect=ALLOW).exclude(expires_at__lte=snapshot.now)
    allows_outside = allows.exclude(pk__in=rules_inside)
    filters = [
        _users_behind("user", allows_outside, "user"),
        _users_behind("group", allows_outside, "group"),
        _users_behind("auth_group", allows_outside, "auth_group"),
    ]

    # What an audience holds, the impersonator holds already. But if the allow's conditions read
    # the user, it gives each user something different, so any of them may hold more.
    audience_allows = allows_outside.filter(audience__isnull=False)
    for conditions in audience_allows.values_list("conditions", flat=True):
        if _may_read_the_user(conditions):
            filters.append(ALL_ROWS)
            break
    return filters


def _holders_of_file_allows_outside(snapshot: Snapshot, scope: RowRef) -> list[Q]:
    allows = [rule for rule in RuleLoader(Snapshot()).from_stores() if not rule.deny]
    rule_scopes = snapshot.relations_at(rule.scope for rule in allows)

    allows_outside = []
    for rule in allows:
        if rule.scope in rule_scopes and scope in rule_scopes[rule.scope].scopes:
            continue  # it lies inside
        if rule.accessor.kind == "audience" and not _may_read_the_user(rule.conditions):
            continue  # the impersonator holds it too
        allows_outside.append(rule)

    filters = []
    for named_users in users_named_by(allows_outside):
        if named_users.keys is None:
            filters.append(ALL_ROWS)
        else:
            filters.append(pk_in(named_users.keys))
    return filters


def _owners_of_objects_outside(scope: RowRef) -> list[Q]:
    if not get_setting("OWNERSHIP"):
        return []
    filters = []
    for config in all_model_configs():
        objects_inside = KeySubquery(RowsInScopes(config.model, [scope]))
        for owner in config.owners:
            objects_outside = unfiltered(config.model).exclude(pk__in=objects_inside)
            filters.append(_users_behind(owner.kind, objects_outside, f"{owner.path}__pk"))
    return filters


def _holders_of_django_permissions() -> list[Q]:
    """Django's own permissions have no scope, so they lie outside every one."""
    filters = []
    if user_relation("user_permissions"):
        users = unfiltered(user_model()).filter(user_permissions__isnull=False)
        filters.append(_users_behind("user", users, "pk"))
    auth_groups = unfiltered(AuthGroup).filter(permissions__isnull=False)
    filters.append(_users_behind("auth_group", auth_groups, "pk"))
    return filters


def _may_read_the_user(conditions: object) -> bool:
    """Looks at the text alone, as JSON or as Python prints it, so it errs towards yes."""
    text = str(conditions)
    if any(f"context::{name}" in text for name in context_names):
        return True  # a provider can read request.user
    return "user::" in text or "'user'" in text or '"user"' in text


def _users_behind(principal_kind: str, rows: QuerySet[Model], path: str) -> Q:
    """The users who are, or are members of, the principals that ``path`` leads to from ``rows``."""
    # A null among the keys would make the negation of this filter match nobody.
    principal_keys = rows.filter(**{f"{path}__isnull": False}).values(path)
    if principal_kind == "user":
        return Q(pk__in=principal_keys)
    if principal_kind == "group":
        return users_in_groups(FromQuery(principal_keys.query))

    if not user_relation("groups"):
        return Q(pk__in=[])  # this user model is never in an auth.Group
    members = unfiltered(user_model()).filter(groups__in=principal_keys)
    return Q(pk__in=members.values("pk"))
