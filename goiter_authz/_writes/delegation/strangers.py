"""With ``ADD_STRANGERS = False``, a manager below ROOT names only users who belong to the tenant.

A user belongs to a tenant if they have a group or a seat in it, or their own row lies in it.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable

from django.db.models import Model, Q

from goiter_authz._core.actions import MANAGE_ACCESS
from goiter_authz._core.batches import batches
from goiter_authz._core.constants import Accessor
from goiter_authz._core.keys import RowRef
from goiter_authz._core.model_config import get_model_config
from goiter_authz._core.rule import Principal
from goiter_authz._core.settings import get_setting
from goiter_authz._core.user_model import user_model
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._engine.checks.evaluate import evaluate
from goiter_authz._engine.membership_filters import users_within_scopes
from goiter_authz._engine.snapshot.object_relations import ObjectRelations
from goiter_authz._sql.key_sets import RowsInScopes
from goiter_authz._sql.key_subquery import pk_in
from goiter_authz._writes.delegation import refusals
from goiter_authz.models._references import unfiltered


def may_name_strangers(context: AccessorContext) -> bool:
    return get_setting("ADD_STRANGERS") or evaluate(context, MANAGE_ACCESS).allowed


def require_no_strangers(by: Accessor, named: Iterable[tuple[Principal, RowRef | None]]) -> None:
    """``named`` has each principal that a write names, and the scope that it names them in."""
    context = AccessorContext(by)
    if may_name_strangers(context):
        return
    people = [
        (principal, scope) for principal, scope in named if _is_other_person(context, principal)
    ]
    relations = context.snapshot.relations_at(scope for _principal, scope in people)

    named_keys: list[tuple[object, frozenset[RowRef]]] = []
    for principal, scope in people:
        if principal.kind == "auth_group":
            refusals.refuse_stranger(context)  # it belongs to no tenant, and may hold anybody
        tenants = frozenset[RowRef]()
        if scope in relations:
            tenants = tenants_to_name_from(context, relations[scope])
        named_keys.append((principal.key, tenants))
    require_members(context, named_keys)


def tenants_to_name_from(context: AccessorContext, row: ObjectRelations) -> frozenset[RowRef]:
    """The tenants whose people a manager may name on a row."""
    if row.config.can_be_shared:
        # The people of the other tenants that share it are strangers too.
        return (row.scopes & context.groups.tenants) | row.home_tenants
    return row.tenants


def require_members(
    context: AccessorContext,
    named: Iterable[tuple[object, frozenset[RowRef]]],
    key_name: str = "pk",
) -> None:
    """``named`` has the key of each user, and the tenants to one of which they must belong."""
    keys_by_tenants = defaultdict(set)
    for key, tenants in named:
        # What has no tenant is shared within the actor's own.
        keys_by_tenants[tenants or context.groups.tenants].add(key)

    for tenants, keys in keys_by_tenants.items():
        members = unfiltered(user_model()).filter(_belongs_to(context, tenants))
        for batch in batches(list(keys)):
            if members.filter(**{f"{key_name}__in": batch}).count() < len(batch):
                refusals.refuse_stranger(context)


def tenants_of_user(context: AccessorContext, user: Model) -> set[RowRef]:
    """The tenants that a user belongs to."""
    tenants = set(AccessorContext(user).groups.tenants)
    own_row = context.snapshot.relations_of(user)
    if own_row is not None:
        tenants |= own_row.home_tenants
    return tenants


def _is_other_person(context: AccessorContext, principal: Principal) -> bool:
    return principal.kind in ("user", "auth_group") and principal != context.identity.user


def _belongs_to(context: AccessorContext, tenants: Collection[RowRef]) -> Q:
    if not tenants:
        return Q(pk__in=[])
    belongs = users_within_scopes(tenants, context.now)
    if get_model_config(user_model()) is not None:
        belongs |= pk_in(RowsInScopes(user_model(), tenants))
    return belongs
