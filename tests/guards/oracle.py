"""What the tables hold, and what the reference says of it. Nothing here calls the library."""

import re
from collections import defaultdict
from copy import copy
from functools import cache, cached_property
from typing import NamedTuple

import yaml
from django.contrib.auth.models import User as AuthUser
from django.contrib.contenttypes.models import ContentType
from django.db import connection

from example_project.billing.models import Account, Contract, Folder, Invoice, Note, Project
from goiter_authz.models import Group, GroupMember, RoleAccess
from tests import reference
from tests.helpers import CHECKOUT
from tests.random_worlds import Club, Rule, Thing

MODELS = [Account, Project, Folder, Invoice, Note, Contract, AuthUser]
PARENT_KEYS = {
    Project: {"account": Account},
    Folder: {"parent": Folder, "project": Project},
    Invoice: {"folder": Folder, "project": Project},
    Contract: {"account": Account},
}
OWNER_KEYS = {Invoice: "created_by", Note: "author"}
# The field that str() prints.
NAME_FIELDS = dict.fromkeys(MODELS, "name") | {
    Invoice: "number",
    Note: "text",
    AuthUser: "username",
}
TREE_NUMBERS = {"lft", "rght", "tree_id", "level"}

# Each text is a marker such as zq0012x, and each margin is one such as 7310012.
MARKER = re.compile(r"zq\d{4}x|(?<![\w-])731\d{4}(?!\w)")

ROOT = "ROOT"
NEW_ROW = "a new row"


class Ref(NamedTuple):
    model: type
    pk: int

    def __repr__(self):
        return f"{self.model.__name__}:{self.pk}"


def user_name(pk):
    """A user as an accessor. As a row, they go by their ``Ref``."""
    return f"user:{pk}"


def group_name(pk):
    return f"group:{pk}"


@cache
def _columns(model):
    fields = [field for field in model._meta.fields if field.name not in TREE_NUMBERS]
    return {field.name: field.column for field in fields}


@cache
def _select(model, *columns):
    names = ", ".join(map(connection.ops.quote_name, columns))
    return f"SELECT {names} FROM {model._meta.db_table} ORDER BY id"


def read_tables():
    """Every row that a decision rests on. Raw SQL, since this runs after each write."""
    columns = {model: _columns(model).values() for model in MODELS}
    columns[Group] = ["id", "name", "scope_type_id", "scope_id"]
    columns[GroupMember] = ["id", "group_id", "user_id", "object_type_id", "object_int"]
    columns[RoleAccess] = ["id", "digest", "description"]
    tables = {}
    with connection.cursor() as cursor:
        for model, names in columns.items():
            cursor.execute(_select(model, *names))
            tables[model] = list(cursor.fetchall())
    return tables


@cache
def _file_rules():
    rules = []
    policy_file = CHECKOUT / "example_project" / "policy" / "support.yaml"
    for rule in yaml.safe_load(policy_file.read_text())["rules"]:
        limits = {key: rule.get(key, []) for key in ("fields", "conditions")}
        target = rule["resource"].replace("*", "EVERYTHING")
        is_deny = rule["effect"] == "deny"
        rules.append(Rule("support", target, rule["action"], deny=is_deny, **limits))
    return rules


def _ref_of_generic_key(type_id, key):
    if type_id is None:
        return None
    return Ref(ContentType.objects.get_for_id(type_id).model_class(), int(key))


class State:
    """The tables at one moment, with the reference's answers about them."""

    def __init__(self, policy, tables):
        self.policy = policy
        self.tables = tables
        self.rows = {}
        for model in MODELS:
            for values in tables[model]:
                row = dict(zip(_columns(model), values, strict=True))
                self.rows[Ref(model, row["id"])] = row
        self.rules = {pk: policy.rules[digest] for pk, digest, _text in tables[RoleAccess]}
        self.memberships = {}
        for pk, group, user, type_id, key in tables[GroupMember]:
            member = user_name(user) if user else _ref_of_generic_key(type_id, key)
            self.memberships[pk] = (group_name(group), member)
        self._rights = {}

    def refs(self, model):
        return [ref for ref in self.rows if ref.model is model]

    def parents(self, ref):
        """The rows that its own keys lead to, by the name of the key."""
        row = self.rows[ref]
        keys = PARENT_KEYS.get(ref.model, {})
        return {name: Ref(model, row[name]) for name, model in keys.items() if row[name]}

    def scopes(self, ref):
        return reference.scopes_of(self.world, ref)

    def tenants(self, ref):
        return reference.tenants_of(self.world, ref)

    def rights(self, user):
        """``user`` is a name from ``user_name()``, or None for an anonymous caller."""
        if user not in self._rights:
            self._rights[user] = Rights(self, user)
        return self._rights[user]

    @cached_property
    def markers(self):
        """The row and the field that hold each marker."""
        places = {}
        for ref, row in self.rows.items():
            for field, value in row.items():
                for marker in MARKER.findall(str(value)):
                    places[marker] = (ref, field)
        for pk, name, *_scope in self.tables[Group]:
            places[name] = (Ref(Group, pk), "name")
        for pk, _digest, description in self.tables[RoleAccess]:
            places[description] = (Ref(RoleAccess, pk), "description")
        return places

    @cached_property
    def world(self):
        world = copy(self.policy.world)
        world.things = {ref: self._thing(ref) for ref in self.rows} | {ROOT: Thing([])}
        world.groups = {}
        groups_left = {group_name(pk) for pk, *_columns in self.tables[Group]}
        for pk, name, type_id, key in self.tables[Group]:
            parents = groups_left.intersection(self.policy.group_parents[group_name(pk)])
            scope = _ref_of_generic_key(type_id, key)
            world.groups[group_name(pk)] = Club(scope, list(parents), own=name == "@own")
        world.members = [(group, member, None) for group, member in self.memberships.values()]
        world.rules = [*self.rules.values(), *_file_rules(), *self._rules_of_leads()]
        return world

    def _thing(self, ref):
        row = self.rows[ref]
        owner = row.get(OWNER_KEYS.get(ref.model))
        return Thing(
            [ref.model._meta.label],
            inside=list(self.parents(ref).values()),
            owners={user_name(owner)} if owner else set(),
            via="billing.Project" if ref.model is Note else None,
            needs_member=ref.model is Note,
            can_be_scope=ref.model in (Account, Project, Folder),
            values={name: [] if value is None else [value] for name, value in row.items()},
        )

    def _rules_of_leads(self):
        """The example's rule in code. It follows the invoice's own key, and not its folder's."""
        for project in self.refs(Project):
            lead = self.rows[project]["lead"]
            if lead:
                conditions = [
                    {"less_than": {"resource::amount": [1000]}},
                    {"equal": {"resource::project": [project.pk]}},
                ]
                yield Rule(user_name(lead), "billing.Invoice", "approve", conditions=conditions)


class Rights:
    """What one user may do in one state. Each answer is worked out once."""

    def __init__(self, state, user):
        self.state = state
        self.user = user
        self.world = copy(state.world)
        names = reference.names_for(self.world, user)
        self.world.rules = [rule for rule in self.world.rules if rule.accessor in names]
        self.denies = [rule for rule in self.world.rules if rule.deny]
        self._answers = {}
        self._limited_fields = defaultdict(set)
        for rule in self.world.rules:
            model = rule.on.model._meta.label if isinstance(rule.on, Ref) else rule.on
            self._limited_fields[model].update(rule.fields)

    def can(self, action, ref, field=None):
        """With no field, on all of them."""
        question = (action, ref, field)
        if question not in self._answers:
            self._answers[question] = reference.can(self.world, self.user, action, ref, field)
        return self._answers[question]

    def can_on_some_field(self, action, ref):
        return any(self.can(action, ref, field) for field in self._distinct_fields(ref.model))

    def _distinct_fields(self, model):
        """Fields that no rule names all get one answer, so one of them stands for the rest."""
        limited = self._limited_fields[model._meta.label]
        others = [field.name for field in model._meta.fields if field.name not in limited]
        return [*others[:1], *sorted(limited)]

    def can_as_new(self, action, model, values, parents, fields=None):
        """On an unsaved row, in each of its innermost scopes. With no fields, on any one."""
        around = {scope for parent in parents for scope in self.state.scopes(parent) - {parent}}
        places = [[parent] for parent in parents if parent not in around] or [[]]
        for place in places:
            world = copy(self.world)
            thing = Thing([model._meta.label], inside=place, values=values)
            world.things = world.things | {NEW_ROW: thing}
            answers = (
                reference.can(world, self.user, action, NEW_ROW, field)
                for field in fields or self._distinct_fields(model)
            )
            if not (all(answers) if fields else any(answers)):
                return False
        return True

    def owns(self, ref):
        return self.user is not None and reference.owns(self.world, self.user, ref)

    def is_denied(self, action, ref):
        return any(
            reference.applies(self.world, deny, self.user, action, ref) for deny in self.denies
        )

    def unconditional_denies_on(self, ref):
        """Those that reach a stored row, whatever their action and whatever outranks them."""
        denies = [deny for deny in self.denies if not deny.conditions and deny.action != "add"]
        if not denies:
            return []
        groups = reference.groups_of(self.world, ref)
        targets = {"EVERYTHING", ref, ref.model._meta.label, *groups}
        scopes = {None, *self.state.scopes(ref)}
        return [deny for deny in denies if deny.on in targets and deny.scope in scopes]

    def manages(self, scope):
        return self.can("manage_access", scope or ROOT)

    def manages_group(self, name):
        return self.manages(self.world.groups[name].scope)

    def manages_rule(self, rule):
        return self.manages(rule.scope) or (isinstance(rule.on, Ref) and self.manages(rule.on))

    def may_see_rule(self, rule):
        """A manager also sees each plain deny inside their scope, even one that shuts them out."""
        if self.manages_rule(rule):
            return True
        if not rule.deny or rule.priority or rule.conditions or rule.scope is None:
            return False
        places = [place for place in (rule.scope, rule.on) if isinstance(place, Ref)]
        return any(
            self.manages(scope)
            for place in places
            for scope in reference.scopes_of(self.world, place)
        )

    def may_know_user(self, ref):
        """People know their own name, and managers those in the groups and rules they manage."""
        user = user_name(ref.pk)
        if user == self.user or any(map(self.manages_group, reference.groups_of(self.world, user))):
            return True
        rules = self.state.rules.values()
        return any(rule.accessor == user and self.may_see_rule(rule) for rule in rules)
