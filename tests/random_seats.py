"""Adds rows of membership tables to a random world, and the roles and rules that they meet."""

from dataclasses import dataclass

from goiter_authz.models import Group, Role, RoleAccess
from goiter_authz.models._references import unfiltered
from tests.random_worlds import WORDS, Club, Job
from tests.roster.models import BinderSeat, OrgSeat, Plan, ShelfSeat, TeamSeat
from tests.roster.tables import register_roster
from tests.sharing.models import Binder
from tests.zoo.models import Org, Shelf, Team

ROLE_NAMES = ["junior", "senior", "Junior", "junior ", "local", "", None]


@dataclass
class Seat:
    """A row that passes its table's filter."""

    user: str
    scope: str
    actions: tuple = ()
    role_name: str | None = None
    role_key: str | None = None


def add_random_seats(world):
    register_roster()
    _add_roles_of_scopes(world)
    _add_own_group_of_an_org(world)
    _add_org_seats(world)
    _add_team_seats(world)
    _add_shelf_seats(world)
    _add_binder_seats(world)


def remove_seats():
    for table in OrgSeat, TeamSeat, ShelfSeat, BinderSeat:
        unfiltered(table).delete()


def _add_roles_of_scopes(world):
    """Some hide a role at ROOT, and some lie below a tenant, where no name finds them."""
    at_root = list(world.roles)
    for scope in (*world.of(Org), *world.of(Team)):
        for name in world.some(["junior", "senior", "local"], 2):
            key = f"{name} of {scope}"
            job = Job(world.some(WORDS, 3), world.some(at_root, 1), name, scope)
            row = Role.objects.create(name=name, scope=world.rows[scope], actions=job.actions)
            row.includes.set(world.rows[included] for included in job.includes)
            world.roles[key], world.rows[key] = job, row


def _add_own_group_of_an_org(world):
    org = world.pick(world.of(Org))
    group = f"own {org}"
    rule = world._rule()
    rule.accessor = group
    world.groups[group] = Club(org, world.some(world.groups, 1), own=True)
    world.rows[group] = Group.objects.of(world.rows[org])
    link = Group.parents.through
    unfiltered(link).bulk_create(
        link(from_group=world.rows[group], to_group=world.rows[parent])
        for parent in world.groups[group].parents
    )
    world.rules.append(rule)
    unfiltered(RoleAccess).bulk_create([world._stored(rule)])


def _places(world, model, most):
    for _ in range(world.random.randint(0, most)):
        yield world.pick(world.users, 0.1), world.pick(world.of(model), 0.1)


def _add_org_seats(world):
    for user, org in _places(world, Org, 3):
        active, is_admin = world.random.random() < 0.7, world.random.random() < 0.3
        OrgSeat.objects.create(
            user=world.rows[user], org=world.rows[org], active=active, is_admin=is_admin
        )
        if user and org and active:
            actions = ("view", "*", "manage_access") if is_admin else ("view",)
            world.seats.append(Seat(user, org, actions))


def _add_team_seats(world):
    paid, unpaid = Plan.objects.create(paid=True), Plan.objects.create(paid=False)
    for user, team in _places(world, Team, 6):
        plan, role = world.pick([None, paid, paid, unpaid]), world.pick(ROLE_NAMES)
        TeamSeat.objects.create(user=world.rows[user], team=world.rows[team], plan=plan, role=role)
        if user and team and plan is not unpaid:
            world.seats.append(Seat(user, team, role_name=role))


def _add_binder_seats(world):
    for user, binder in _places(world, Binder, 4):
        role = world.pick(["junior", "senior", "local", ""])
        BinderSeat.objects.create(user=world.rows[user], binder=world.rows[binder], role=role)
        if user and binder:
            world.seats.append(Seat(user, binder, role_name=role))


def _add_shelf_seats(world):
    for user, shelf in _places(world, Shelf, 5):
        role = world.pick(world.roles, 0.15)
        ShelfSeat.objects.create(
            user=world.rows[user], shelf=world.rows[shelf], role=world.rows[role]
        )
        if user and shelf:
            world.seats.append(Seat(user, shelf, role_key=role))
