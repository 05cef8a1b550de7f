"""A first check through the host's own membership table, beside one through a group.

Each side has 20,000 memberships and users of its own. The groups are as simple as a group can be,
with one rule and no parents, and are timed with no membership table registered. One group's rule
names an action and the other's a role, as the two kinds of seat do.
"""

from collections.abc import Callable
from functools import partial

from django.contrib.auth.models import User
from django.db import connection, transaction
from django.db.models import Max, Q

from benchmarks.headline import VIEW, in_request
from benchmarks.settings import Switch
from benchmarks.shop.models import Account, Invoice, Seat
from benchmarks.timing import figure, race, table
from benchmarks.workload import INVOICES, Workload, insert, rule, say, type_of
from goiter_authz import authz
from goiter_authz._core.membership_tables import membership_registrations
from goiter_authz._core.registry import notify_registry_changed
from goiter_authz.models import Group, GroupMember, Role, RoleAccess

NAME = "first_check_by_membership"
MEMBERSHIPS = 20_000
SAMPLES = 300
BY_GROUP = "a group"


def _build(load: Workload) -> tuple[int, int, int]:
    """Returns the key of the first user in each kind of group, and of the first with a seat."""
    in_group = User.objects.aggregate(last=Max("pk"))["last"] + 1
    in_role_group = in_group + MEMBERSHIPS
    seated = in_role_group + MEMBERSHIPS
    keys = range(in_group, seated + MEMBERSHIPS)
    User.objects.bulk_create((User(pk=key, username=f"member{key}") for key in keys), 2000)

    tenants = range(1, load.tenants + 1)
    scopes = [{"scope_type_id": type_of(Account), "scope_id": str(key)} for key in tenants]
    groups = Group.objects.bulk_create(Group(name="members", **scope) for scope in scopes)
    role_groups = Group.objects.bulk_create(Group(name="holders", **scope) for scope in scopes)
    roles = Role.objects.bulk_create(
        Role(name="member", actions=["view"], **scope) for scope in scopes
    )
    on_everything = {"target_kind": "everything", "target_type_id": None}
    RoleAccess.objects.bulk_create(
        rule((Account, key), group_id=group.pk, **on_everything)
        for key, group in zip(tenants, groups, strict=True)
    )
    RoleAccess.objects.bulk_create(
        rule((Account, key), group_id=group.pk, action="", role_id=role.pk, **on_everything)
        for key, group, role in zip(tenants, role_groups, roles, strict=True)
    )

    places = [(number, number % load.tenants) for number in range(MEMBERSHIPS)]
    for first_user, of_tenants in (in_group, groups), (in_role_group, role_groups):
        members = [(of_tenants[tenant].pk, first_user + number, "") for number, tenant in places]
        insert(GroupMember, "group_id user_id source", members)
    seats = ((tenant + 1, seated + number, True, "member") for number, tenant in places)
    insert(Seat, "account_id user_id active role", seats)
    if connection.vendor != "mysql":  # where it would commit
        for model in (Seat, Group, GroupMember, Role, RoleAccess):
            connection.cursor().execute(f"ANALYZE {model._meta.db_table}")
    return in_group, in_role_group, seated


def _register(gives: dict | None) -> None:
    membership_registrations.clear()
    notify_registry_changed()
    if gives is not None:
        authz.register_membership(Seat, user="user", scope="account", where=Q(active=True), **gives)


def _check(load: Workload, first_user: int, number: int) -> Callable[[], object]:
    position = number * 7919 % MEMBERSHIPS
    user = User.objects.get(pk=first_user + position)
    invoice = Invoice.objects.get(pk=load.invoice(position % load.tenants, number % INVOICES))

    def check() -> None:
        if not user.has_perm(VIEW, invoice):
            raise SystemExit(f"{user} was refused, so no timing counts.")

    return partial(in_request, check)


def _sample(
    load: Workload, first_user: int, gives: dict | None, shift: int, number: int
) -> Callable[[], object]:
    _register(gives)
    # Registering forgets the text of the statements, which a running server would have kept. The
    # same invoice in another tenant needs the same ones.
    _check(load, first_user, number * 4 + shift + INVOICES)()
    return _check(load, first_user, number * 4 + shift)


def report(load: Workload) -> str:
    say(f"Timing {NAME}")
    Switch.alias = "default"
    with transaction.atomic():
        in_group, in_role_group, seated = _build(load)
        rivals = {
            BY_GROUP: partial(_sample, load, in_group, None, 0),
            "a group, with a role": partial(_sample, load, in_role_group, None, 3),
            "a seat, with actions=": partial(_sample, load, seated, {"actions": ["view"]}, 1),
            "a seat, with role=": partial(_sample, load, seated, {"role": "role"}, 2),
        }
        results = race(rivals, SAMPLES)
        transaction.set_rollback(True)
    _register(None)

    rows = []
    for through, result in results.items():
        ratio = figure(result.median / results[BY_GROUP].median)
        rows.append([through, figure(result.median), figure(result.p95), result.queries, ratio])
    return table(["First check through", "Median ms", "p95 ms", "Queries", "Over a group"], rows)
