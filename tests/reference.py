"""The meaning of a decision, as plainly as it can be written. It shares no code with the engine.

A world is plain data: users, groups, roles and things go by unique names.
"""

from types import SimpleNamespace

from tests.reference_conditions import holds

SPELLINGS = {"read": "view", "create": "add", "update": "change", "destroy": "delete"}


def closure(start, step):
    found = set(start)
    while more := {each for item in found for each in step(item)} - found:
        found |= more
    return found


def groups_of(world, member):
    mine = {member, *(world.users[member].auth_groups if member in world.users else ())}
    direct = {g for g, m, ends in world.members if m in mine and (not ends or ends > world.now)}
    seated = {seat.scope for seat in world.seats if seat.user == member}
    direct |= {g for g, group in world.groups.items() if group.own and group.scope in seated}
    return closure(direct, lambda group: world.groups[group].parents)


def above(world, name):
    thing = world.things[name]
    own = [world.groups[g].scope for g in groups_of(world, name) if world.groups[g].own]
    return {*thing.inside, *(s for s in own if world.things[s].models[-1] == thing.via)}


def scopes_of(world, name):
    return closure({name}, lambda each: above(world, each))


def tenants_of(world, name):
    tops = {each for each in scopes_of(world, name) if not above(world, each)}
    return {each for each in tops if each != name or world.things[each].can_be_scope}


def home_above(world, name):
    """Belonging stops at a row that tenants can share."""
    home = world.things[name].home
    return above(world, name) if home is None else set(home) - {None}


def home_tenants_of(world, name):
    homes = closure({name}, lambda each: home_above(world, each))
    return {each for each in homes if not home_above(world, each) and tenants_of(world, name)}


def names_for(world, user):
    if user is None:
        return {"ANYONE"}
    mine = {user, *world.users[user].auth_groups, *groups_of(world, user)}
    return mine | {"AUTHENTICATED", "ANYONE"}


def says(world, rule, action, models):
    roles = closure([rule.role] if rule.role else [], lambda role: world.roles[role].includes)
    words = {rule.action, *(each for role in roles for each in world.roles[role].actions)}
    words = {SPELLINGS.get(word, word) for word in words}
    star = rule.deny or action not in ("manage_access", "impersonate")
    declared = {f"{model.split('.')[0]}.{action}_{model.split('.')[1].lower()}" for model in models}
    return bool(words & {action, *declared}) or ("*" in words and star)


def applies(world, rule, user, action, name):
    thing = world.things[name]
    # A deny follows the row into each of its models. An allow needs the one that it is checked as.
    lineages = [thing.models, *([child, thing.models[-1]] for child in thing.also if rule.deny)]
    targets = {"EVERYTHING", name, *groups_of(world, name)}
    return (
        rule.accessor in names_for(world, user)
        and any(rule.on in {*targets, *m} and says(world, rule, action, m) for m in lineages)
        and rule.scope in {None, *scopes_of(world, name)}
        and (not rule.starts_at or rule.starts_at <= world.now)
        and (not rule.expires_at or world.now < rule.expires_at)
        and (not rule.fields or action in ("view", "add", "change"))
        and holds(world, rule, user, name)
    )


def role_of(world, seat):
    """A key holds a role at ROOT or around the seat. A name means the same role to every tenant."""
    if seat.role_key:
        around = {None, *scopes_of(world, seat.scope)}
        return seat.role_key if world.roles[seat.role_key].scope in around else None
    named = {role.scope: key for key, role in world.roles.items() if role.name == seat.role_name}
    meanings = {named.get(tenant, named.get(None)) for tenant in tenants_of(world, seat.scope)}
    return meanings.pop() if len(meanings) == 1 else None


def seat_allows(world, seat, user, action, name):
    role = role_of(world, seat)
    gifts = [SimpleNamespace(action=each, role=role, deny=False) for each in ("", *seat.actions)]
    return (
        seat.user == user
        and seat.scope in scopes_of(world, name)
        and any(says(world, gift, action, world.things[name].models) for gift in gifts)
    )


def owns(world, user, name):
    thing = world.things[name]
    homes = [world.groups[g].scope for g in groups_of(world, user) if world.groups[g].scope]
    homes += [seat.scope for seat in world.seats if seat.user == user]
    is_member = any(home_tenants_of(world, home) & scopes_of(world, name) for home in homes)
    return bool(names_for(world, user) & thing.owners) and (is_member or not thing.needs_member)


def can(world, user, action, name, field=None):
    if user and (not world.users[user].active or world.users[user].superuser):
        return world.users[user].active
    rules = [r for r in world.rules if not r.fields or (field in r.fields if field else r.deny)]
    ranks = [(r.priority, r.deny) for r in rules if applies(world, r, user, action, name)]
    if user and action not in ("manage_access", "impersonate") and owns(world, user, name):
        ranks.append((0, False))
    if any(seat_allows(world, seat, user, action, name) for seat in world.seats):
        ranks.append((0, False))
    return bool(ranks) and not max(ranks)[1]
