"""The example's tables and files, read into plain data for the reference."""

import yaml
from django.contrib.auth.models import User as AuthUser

from example_project.billing.models import Account, Folder, Invoice, Note, Project, Seat
from goiter_authz.models import Group, GroupMember, Role, RoleAccess
from tests import random_seats
from tests.helpers import CHECKOUT
from tests.random_worlds import Club, Job, Rule, Thing, User, World

PARENTS = {
    Account: [],
    Project: ["account"],
    Folder: ["parent", "project"],
    Invoice: ["folder", "project"],
    Note: [],
}
OWNERS = {Invoice: "created_by", Note: "author"}


def name(thing):
    if isinstance(thing, type):
        return thing._meta.label
    if isinstance(thing, AuthUser):
        return thing.username
    if hasattr(thing, "pk"):
        return (
            thing.name if thing._meta.label == "auth.Group" else f"{thing._meta.label}:{thing.pk}"
        )
    return None if thing is None or thing.name == "ROOT" else thing.name


def thing_for(row):
    model = type(row)
    return Thing(
        [model._meta.label],
        inside=[name(getattr(row, key)) for key in PARENTS[model] if getattr(row, key)],
        owners={name(getattr(row, OWNERS[model]))} - {None} if model in OWNERS else set(),
        via="billing.Project" if model is Note else None,
        needs_member=model is Note,
        can_be_scope=model in (Account, Project, Folder),
        values={field.name: [getattr(row, field.attname)] for field in model._meta.fields},
        fields=[field.name for field in model._meta.fields],
    )


def example_world():
    world = World()
    for user in AuthUser.objects.all():
        world.users[user.username] = User(True, user.is_superuser, [*map(name, user.groups.all())])
    world.things = {name(row): thing_for(row) for model in PARENTS for row in model.objects.all()}
    for group in Group.objects.all():
        parents = [*map(name, group.parents.all())]
        world.groups[name(group)] = Club(name(group.scope), parents, group.name == "@own")
    world.roles = {
        name(r): Job(r.actions, [*map(name, r.includes.all())]) for r in Role.objects.all()
    }
    world.members = [(name(m.group), name(m.member), None) for m in GroupMember.objects.all()]
    for seat in Seat.objects.filter(active=True):
        actions = ("view", "*", "manage_access") if seat.is_admin else ("view",)
        world.seats.append(
            random_seats.Seat(name(seat.user), name(seat.account), actions, seat.role)
        )
    world.rules = [
        Rule(
            name(r.accessor),
            name(r.target),
            r.action,
            name(r.role),
            name(r.scope),
            r.effect == "deny",
            conditions=r.conditions,
        )
        for r in RoleAccess.objects.all()
    ]
    for rule in yaml.safe_load((CHECKOUT / "example_project/policy/support.yaml").read_text())[
        "rules"
    ]:
        limits = {key: rule.get(key, []) for key in ("fields", "conditions")}
        on, deny = rule["resource"].replace("*", "EVERYTHING"), rule["effect"] == "deny"
        world.rules.append(Rule("support", on, rule["action"], deny=deny, **limits))
    for lead in Project.objects.exclude(lead=None):  # the code rule
        small = [{"less_than": {"resource::amount": [1000]}}]
        where = {"scope": name(lead), "conditions": small}
        world.rules.append(Rule(name(lead.lead), "billing.Invoice", "approve", **where))
    return world
