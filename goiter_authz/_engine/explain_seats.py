"""Puts a user's seats into words, for explanations."""

from collections.abc import Callable, Collection

from django.core.exceptions import ObjectDoesNotExist
from django.db.models import Model
from django.utils.translation import gettext as _

from goiter_authz._core.keys import Key, RowRef
from goiter_authz._core.seats import SeatOrigin, Seats
from goiter_authz._core.wording import accessor_name, quoted
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._engine.wording.display_names import fetch_rows
from goiter_authz._sql.seat_rows import rows_of_seats
from goiter_authz.models import Group, Role
from goiter_authz.models._group import OWN_GROUP
from goiter_authz.models._references import unfiltered

_Name = Callable[[Model], str]


def describe_seat_rule(context: AccessorContext, origin: SeatOrigin, name: _Name) -> str:
    """Such as: user "ann" is a member of account "Acme" by seat "12", which gives "view"."""
    gifts = [quoted(action) for action in sorted(origin.seats.table.actions)]
    for role in unfiltered(Role).filter(pk=origin.role_id):
        gifts.insert(0, name(role))
    membership = _describe_membership(context, origin.seats, name)
    return _("%(membership)s, which gives %(gifts)s") % {
        "membership": membership,
        "gifts": ", ".join(gifts),
    }


def own_groups_by_seat(context: AccessorContext, group_ids: Collection[Key]) -> list[int]:
    """Those of the groups that the user is in because they have a seat in the group's scope."""
    scopes = {seats.scope for seats in context.groups.seats}
    if not scopes:
        return []
    own_groups = unfiltered(Group).filter(pk__in=group_ids, name=OWN_GROUP)
    return [group.pk for group in own_groups if _scope_of(group) in scopes]


def seat_sentences(
    context: AccessorContext, group_path: tuple[Model, ...], name: _Name
) -> list[str]:
    """Say which seat puts the user in the first group of a path, if one does."""
    if not group_path or not isinstance(group_path[0], Group) or group_path[0].name != OWN_GROUP:
        return []
    for seats in context.groups.seats:
        if seats.scope == _scope_of(group_path[0]):
            return [_("Membership: %s.") % _describe_membership(context, seats, name)]
    return []


def _scope_of(group: Group) -> RowRef | None:
    try:
        return group._scope_ref
    except ObjectDoesNotExist:
        return None  # its model no longer exists


def _describe_membership(context: AccessorContext, seats: Seats, name: _Name) -> str:
    rows = rows_of_seats(seats).filter(**{seats.table.user_lookup: context.identity.user_key})
    row = rows.order_by("pk").first()
    scope = fetch_rows([seats.scope])[seats.scope]
    if row is None or scope is None:
        return _("a membership that has since ended")
    return _("%(who)s is a member of %(scope)s by %(row)s") % {
        "who": accessor_name(context.accessor),
        "scope": name(scope),
        "row": name(row),
    }
