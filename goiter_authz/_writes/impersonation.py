"""Reads django-hijack's session: who is really behind a request, and may they still be there?"""

from __future__ import annotations

from itertools import pairwise

from django.apps import apps
from django.contrib.auth import SESSION_KEY
from django.db.models import ForeignKey, Model
from django.http import HttpRequest
from django.utils.module_loading import import_string

from goiter_authz._core.block_value import BlockValue
from goiter_authz._core.constants import Accessor
from goiter_authz._core.keys import Key, to_key
from goiter_authz._core.membership_tables import membership_tables
from goiter_authz._core.rule import Principal
from goiter_authz._core.user_model import user_model
from goiter_authz._engine.snapshot.reader import Snapshot
from goiter_authz._sql.group_key_sets import GroupClosure
from goiter_authz._sql.key_subquery import KeySubquery
from goiter_authz._sql.seat_rows import possible_seat_rows, read_seats
from goiter_authz._tenancy.request import current_request
from goiter_authz.models import Group
from goiter_authz.models._group import OWN_GROUP
from goiter_authz.models._references import content_type_id, unfiltered

# True while a running impersonation is being checked again, which is not a second hop.
is_rechecking = BlockValue[bool]("is_rechecking")


def impersonator_keys(request: HttpRequest | None) -> list[str]:
    """The keys of the users who are impersonating in this request's session, earliest first."""
    session = getattr(request, "session", {})
    return list(session.get("hijack_history", []))


def real_account_principals() -> set[Principal]:
    """Every name that a rule can call the impersonator by. Empty if nobody is impersonating."""
    principals: set[Principal] = set()
    for key in impersonator_keys(current_request.get()):
        snapshot = Snapshot(fresh=True, user_key=to_key(user_model(), key))
        principals |= snapshot.principals_of_user()
        principals.update(seats.principal for seats in snapshot.graph_of_user().seats)
        principals |= _principals_by_timed_seats(to_key(user_model(), key))
    return principals


def _principals_by_timed_seats(user_key: Key) -> set[Principal]:
    """A seat that depends on the clock counts at all times, since it may have yet to start."""
    principals: set[Principal] = set()
    own_groups = []
    for table in membership_tables():
        if not table.reads_the_clock:
            continue
        rows = possible_seat_rows(table).filter(**{table.user_lookup: user_key})
        all_seats = read_seats(table, rows)
        principals.update(seats.principal for seats in all_seats)
        groups = unfiltered(Group).filter(
            name=OWN_GROUP,
            scope_type=content_type_id(table.scope_config.base_model),
            scope_id__in=[str(seats.scope.key) for seats in all_seats],
        )
        own_groups += list(groups.values_list("pk", flat=True))
    if own_groups:
        groups = unfiltered(Group).filter(pk__in=KeySubquery(GroupClosure(own_groups, True)))
        principals.update(Principal("group", pk) for pk in groups.values_list("pk", flat=True))
    return principals


def is_impersonating() -> bool:
    """Is somebody impersonating the user of the current request?"""
    return bool(impersonator_keys(current_request.get()))


def may_lead_to_real_account(key: ForeignKey[Model, Model] | None, value: object) -> bool:
    """Could this value, on the path to a row's owners, make the impersonator one of them?

    It is known only for a key to a user or to a group. Any other step could lead anywhere.
    """
    if not is_impersonating():
        return False
    if key is None:
        return True
    if value is None:
        return False
    if issubclass(key.related_model, user_model()):
        kind = "user"
    elif issubclass(key.related_model, Group):
        kind = "group"
    else:
        return True
    if hasattr(value, "resolve_expression"):
        return True  # the database computes it
    own_keys = [principal.key for principal in real_account_principals() if principal.kind == kind]
    own_rows = unfiltered(key.related_model).filter(pk__in=own_keys)
    return own_rows.filter(**{key.target_field.name: value}).exists()


def user_of_session(request: HttpRequest) -> Accessor | None:
    """The user whom the session is signed in as, even if they are no longer active."""
    return _user_with_key(request.session.get(SESSION_KEY))


def may_be_impersonating(request: HttpRequest) -> bool:
    """False where that is certain without a query."""
    session = getattr(request, "session", None)
    return getattr(session, "session_key", None) is not None and apps.is_installed("hijack")


def has_lapsed(request: HttpRequest) -> bool:
    """Is this an impersonation that ``HIJACK_PERMISSION_CHECK`` would no longer let start?"""
    was_accessed = request.session.accessed
    keys = impersonator_keys(request)
    if not keys:
        request.session.accessed = was_accessed  # or every response would get "Vary: Cookie"
        return False

    users = [_user_with_key(key) for key in keys]
    users.append(user_of_session(request))
    if any(user is None or not getattr(user, "is_active", True) for user in users):
        return True

    # django-hijack's middleware gives the request's user this attribute, and a check may read it.
    for position, user in enumerate(users):
        vars(user)["is_hijacked"] = position > 0

    # By name, since django-hijack is optional.
    check = import_string(import_string("hijack.conf.settings").HIJACK_PERMISSION_CHECK)
    with is_rechecking.set_for_block(True):
        for hijacker, hijacked in pairwise(users):
            if not check(hijacker=hijacker, hijacked=hijacked):
                return True
    return False


def _user_with_key(key: str | None) -> Accessor | None:
    user: Accessor | None = unfiltered(user_model()).filter(pk=key).first()
    return user
