"""Random worlds, each both as plain data for the reference and as rows for the engine.

Rows go in past the managers and their validation, so links and rules do cross tenants and the
fence has to hold when it is read.
"""

import json
import uuid
from copy import copy
from dataclasses import dataclass, field, replace
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal

from django.apps import apps
from django.contrib.auth import get_user_model
from django.contrib.auth.models import Group as AuthGroup
from django.utils import timezone

from goiter_authz import authz
from goiter_authz.models import Group, GroupMember, Role, RoleAccess
from goiter_authz.models._references import unfiltered
from tests.random_conditions import NETWORKS, random_condition, random_metadata
from tests.zoo.models import Contract, Doc, Memo, Org, Page, Report, Shelf, Tag, Team

ACTIONS = ["view", "change", "approve", "manage_access"]
WORDS = [*ACTIONS, "view", "*", "*", "read", "add"]
WORDS += ["zoo.view_doc", "zoo.change_memo", "zoo.view_report"]
MODELS = [Org, Team, Shelf, Doc, Report, Contract, Memo, Page]
# Keys that a careless collation takes for one.
LOOKALIKES = ["acme", "ACME", "acmé", "acme "]
FIELDS = ["title", "price", "author"]
SAMPLES = {
    "text": [*LOOKALIKES, "", "ann", "staff", "north", "a%b"],
    "number": [0, 2, Decimal("2.00"), Decimal("2.5"), Decimal("-0.01"), 10],
    "bool": [True, False],
    "day": [date(2001, 2, 3), date(2001, 2, 4), date(2999, 1, 1)],
    "moment": [
        datetime(year, 2, 3, 4, 5, 6, n, UTC) for year, n in ((2001, 0), (2001, 1), (2999, 0))
    ],
}
SAMPLES["whole"] = [0, 2, 3, 10]
COLUMNS = {
    "label": "text",
    "pages": "whole",
    "price": "number",
    "active": "bool",
    "due": "day",
    "seen_at": "moment",
}
PATHS = {
    "text": [
        *(
            "resource::title",
            "resource::label",
            "resource::tags::name",
            "resource::team::org::code",
        ),
        *(
            "resource::author::username",
            "resource::editors::username",
            "resource::editors::groups::name",
        ),
        *("user::username", "user::groups::name"),
    ],
    "number": ["resource::pages", "resource::price"],
    "bool": ["resource::active"],
    "day": ["resource::due"],
    "moment": ["resource::seen_at", "context::now"],
    "user": ["resource::author", "resource::editors", "user::pk"],
}


@dataclass
class User:
    active: bool = True
    superuser: bool = False
    auth_groups: list = field(default_factory=list)
    values: dict = field(default_factory=dict)


@dataclass
class Club:
    scope: str | None = None
    parents: list = field(default_factory=list)
    own: bool = False


@dataclass
class Job:
    actions: list
    includes: list = field(default_factory=list)
    name: str = ""
    scope: str | None = None


@dataclass
class Thing:
    models: list  # its own first, then those it extends
    inside: list = field(default_factory=list)
    owners: set = field(default_factory=set)
    via: str | None = None
    home: list | None = None  # if tenants can share it, the scopes that its members belong to
    needs_member: bool = False
    can_be_scope: bool = False
    values: dict = field(default_factory=dict)  # what each path gives, as a list
    fields: list = field(default_factory=list)
    also: list = field(default_factory=list)  # the child models that share its row


@dataclass
class Rule:
    accessor: str
    on: str
    action: str = ""
    role: str | None = None
    scope: str | None = None
    deny: bool = False
    priority: int = 0
    starts_at: datetime | None = None
    expires_at: datetime | None = None
    fields: list = field(default_factory=list)
    conditions: list = field(default_factory=list)


class World:
    def __init__(self):
        self.now = timezone.now()
        self.context = {}
        self.users, self.groups, self.roles, self.things = {}, {}, {}, {}
        self.members, self.rules, self.seats = [], [], []
        self.rows = {model._meta.label: model for model in apps.get_models()}
        self.rows |= {
            name: getattr(authz, name) for name in ("EVERYTHING", "ANYONE", "AUTHENTICATED")
        }
        self.rows[None] = None

    def of(self, model):
        label = model._meta.label
        return [name for name, thing in self.things.items() if label in thing.models + thing.also]

    def seen_as(self, model):
        """The world in which each row of this model is checked as such, whatever else it is."""
        world = copy(self)
        world.things = dict(self.things)
        lineage = [ancestor._meta.label for ancestor in (model, *model._meta.get_parent_list())]
        for name in self.of(model):
            thing = self.things[name]
            also = [label for label in thing.models + thing.also if label not in lineage]
            world.things[name] = replace(thing, models=lineage, also=also)
        return world


class RandomWorld(World):
    def __init__(self, random):
        super().__init__()
        self.random = random
        self._people()
        self._scopes()
        self._groups()
        self._contents()
        self._memberships()
        self._roles()
        self.rules = [self._rule() for _ in range(random.randint(4, 24))]
        self.rules += [self._limited_rule() for _ in range(random.randint(0, 8))]
        self.rules += [self._rule_on_child() for _ in range(random.randint(0, 3))]
        rules = {row._digest(): row for row in map(self._stored, self.rules)}
        unfiltered(RoleAccess).bulk_create(rules.values())

    def pick(self, names, blank=0.0):
        return None if self.random.random() < blank else self.random.choice(list(names))

    def some(self, names, most):
        return self.random.sample(list(names), min(len(names), self.random.randint(0, most)))

    def moment(self):
        return self.pick([self.now - timedelta(hours=1), self.now + timedelta(hours=1)], blank=0.75)

    def _people(self):
        self.auth_groups = ["staff", "interns"]
        self.rows |= {name: AuthGroup.objects.create(name=name) for name in self.auth_groups}
        for name in ("ann", "bob", "cyd", "dee"):
            user = self.users[name] = User(
                self.random.random() > 0.07,
                self.random.random() < 0.07,
                self.some(self.auth_groups, 1),
            )
            self.rows[name] = get_user_model().objects.create(
                username=name, is_active=user.active, is_superuser=user.superuser
            )
            user.values = {"username": [name], "pk": [name], "groups::name": user.auth_groups}
            self.rows[name].groups.set(self.rows[each] for each in user.auth_groups)

    def _thing(self, model, keys=None, values=None, **traits):
        """``keys`` are the foreign keys, by name of the row that each leads to."""
        name = f"{model.__name__.lower()}{len(self.things)}"
        values = {key: self.rows[to] for key, to in (keys or {}).items()} | (values or {})
        if model in (Team, Page):
            values["pk"] = uuid.UUID(int=self.random.getrandbits(128), version=4)
        self.rows[name] = model.objects.create(**values)
        models = [each._meta.label for each in (model, *model._meta.get_parent_list())]
        thing = self.things[name] = Thing(models, **traits)
        thing.fields = [each.name for each in (*model._meta.fields, *model._meta.many_to_many)]
        thing.values = {key: [value] * (value is not None) for key, value in values.items()}
        thing.inside = [each for each in thing.inside if each]
        thing.owners = set(thing.owners) - {None}
        return name

    def _scopes(self):
        for code in ("north", "1"):
            self._thing(Org, values={"code": code}, can_be_scope=True)
        for _ in range(3):
            org, lead = self.pick(self.of(Org), 0.15), self.pick(self.users, 0.6)
            self._thing(
                Team, {"org": org, "lead": lead}, inside=[org], owners=[lead], can_be_scope=True
            )
        for _ in range(4):
            parent, team = self.pick([None, *self.of(Shelf)]), self.pick(self.of(Team), 0.4)
            self._thing(
                Shelf, {"parent": parent, "team": team}, inside=[parent, team], can_be_scope=True
            )

    def _groups(self):
        scopes = list(self.things)
        for team in self.of(Team):
            self.groups[f"own {team}"] = Club(team, own=True)
            self.rows[f"own {team}"] = Group.objects.of(self.rows[team])
        for name in [*LOOKALIKES, "left", "right"]:
            club = self.groups[name] = Club(self.pick(scopes, 0.4), self.some(self.groups, 2))
            self.rows[name] = Group.objects.create(
                name=name, scope=self.rows[club.scope], metadata=random_metadata(self)
            )
        link = Group.parents.through
        unfiltered(link).bulk_create(
            link(from_group=self.rows[name], to_group=self.rows[parent])
            for name, club in self.groups.items()
            for parent in club.parents
        )

    def _columns(self):
        return {name: self.pick(SAMPLES[kind], 0.3) for name, kind in COLUMNS.items()} | {
            "title": self.pick(SAMPLES["text"])
        }

    def _paths(self, doc, keys, editors):
        tags = self.some(SAMPLES["text"], 3) + self.some(NETWORKS, 1)
        self.rows[doc].tags.set(Tag.objects.create(name=name) for name in tags)
        author = [keys["author"]] if keys["author"] else []
        orgs = self.things[keys["team"]].inside if keys["team"] else []
        self.things[doc].values |= {
            "tags": tags,
            "tags::name": tags,
            "crew::metadata": self.rows[keys["crew"]].metadata if keys["crew"] else None,
            "author": author,
            "author::username": author,
            "editors": editors,
            "editors::username": editors,
            "editors::groups::name": [g for each in editors for g in self.users[each].auth_groups],
            "team::org::code": [self.rows[org].code for org in orgs],
        }

    def _condition(self):
        if self.random.random() < 0.5:
            return random_condition(self)
        kind = self.pick([*PATHS, "text", "text", "number"])
        left, operator = (
            self.pick(PATHS[kind]),
            self.pick(["equal", "equal", "not_equal", "exists"]),
        )
        if kind in ("number", "day", "moment") and self.random.random() < 0.6:
            operator = self.pick(["less_than", "less_or_equal", "greater_than", "greater_or_equal"])
        if operator == "exists":
            return {operator: {left: [self.random.random() < 0.5]}}
        samples = [
            each for each in SAMPLES.get(kind, []) if left != "resource::pages" or each % 1 == 0
        ]
        paths = [self.pick(PATHS[kind]) for _ in range(self.pick([0, 1, 1, 2]))]
        return {operator: {left: self.some(samples, 2) + paths}}

    def _limited_rule(self):
        """A rule on documents that is likely to matter."""
        rule = self._rule()
        rule.accessor = self.pick([rule.accessor, "ANYONE", "AUTHENTICATED"])
        rule.on = self.pick([rule.on, "zoo.Doc", "zoo.Doc", self.pick(self.of(Doc))])
        rule.scope = self.pick([rule.scope, None])
        rule.action, rule.role = self.pick(["view", "view", "change", "*"]), None
        rule.fields = sorted(self.some(FIELDS, 2)) if self.random.random() < 0.3 else []
        rule.conditions = [self._condition() for _ in range(self.pick([0, 1, 1, 1, 2]))]
        return rule

    def _rule_on_child(self):
        """Mostly a deny, and often one that reads a column which the parent lacks."""
        rule = self._limited_rule()
        rule.on = self.pick(["zoo.Report", "zoo.Contract"])
        rule.deny = self.random.random() < 0.8
        if rule.on == "zoo.Report" and self.random.random() < 0.5:
            rule.conditions = [{"equal": {"resource::quarter": [self.pick([1, 2])]}}]
        if rule.on == "zoo.Report" and self.random.random() < 0.2:
            rule.fields = ["quarter"]
        return rule

    def _make_a_contract_too(self, report):
        org = self.pick(self.of(Org))
        Contract(doc_ptr_id=self.rows[report].pk, org=self.rows[org]).save_base(raw=True)
        self.things[report].also.append("zoo.Contract")
        self.things[report].inside.append(org)

    def _contents(self):
        for model in (Doc, Doc, Doc, Report, Report, Contract):
            keys = {
                "shelf": self.pick(self.of(Shelf), 0.4),
                "team": self.pick(self.of(Team), 0.4),
                "author": self.pick(self.users, 0.6),
                "crew": self.pick(self.groups, 0.6),
            }
            editors = self.some(self.users, 2) if self.random.random() < 0.3 else []
            owners = [keys["author"], keys["crew"], *editors]
            keys |= {"org": self.pick(self.of(Org))} if model is Contract else {}
            inside = [keys["shelf"], keys["team"], keys.get("org")]
            columns = self._columns()
            if model is Report:
                columns["quarter"] = self.pick([1, 2])
            doc = self._thing(model, keys, columns, inside=inside, owners=owners)
            if model is Report and self.random.random() < 0.35:
                self._make_a_contract_too(doc)
            self._paths(doc, keys, editors)
            self.rows[doc].editors.set(self.rows[each] for each in editors)
            if model is Doc and self.random.random() < 0.7:
                self._thing(Page, {"doc": doc}, inside=[keys["team"]], owners=[keys["author"]])
        for slug in ("1", "north", "it's 100%"):
            author = self.pick(self.users, 0.3)
            traits = {"owners": [author], "via": "zoo.Team", "needs_member": True}
            memo = self._thing(Memo, {"author": author}, {"slug": slug}, **traits)
            names = [author] if author else []
            self.things[memo].values |= {"author": names, "author::username": names}

    def _memberships(self):
        for member in (*self.users, *self.auth_groups, *self.things, *self.of(Memo)):
            self.members += [(group, member, self.moment()) for group in self.some(self.groups, 2)]
        self.members = list({each[:2]: each for each in self.members}.values())
        unfiltered(GroupMember).bulk_create(
            GroupMember(group=self.rows[group], member=self.rows[member], expires_at=ends)
            for group, member, ends in self.members
        )

    def _roles(self):
        for name in ("junior", "senior", "chief"):
            job = self.roles[name] = Job(self.some(WORDS, 2), self.some(self.roles, 1), name)
            self.rows[name] = Role.objects.create(name=name, actions=job.actions)
            self.rows[name].includes.set(self.rows[each] for each in job.includes)

    def _rule(self):
        accessors = (
            self.users,
            self.groups,
            self.groups,
            self.auth_groups,
            ["ANYONE", "AUTHENTICATED"],
        )
        targets = (self.things, self.groups, [m._meta.label for m in MODELS], ["EVERYTHING"])
        rule = Rule(self.pick(self.pick(accessors)), self.pick(self.pick(targets)))
        rule.role = self.pick(self.roles, 0.75)
        rule.action = "" if rule.role else self.pick(WORDS)
        rule.scope = self.pick(self.pick([self.of(Org), self.of(Team), self.things]), 0.4)
        rule.deny = self.random.random() < 0.3
        rule.priority = self.pick([0, 0, 0, 0, 1, 2, -1])
        setattr(rule, self.pick(["starts_at", "expires_at"]), self.moment())
        return rule

    def _stored(self, rule):
        return RoleAccess(
            accessor=self.rows[rule.accessor],
            target=self.rows[rule.on],
            action=rule.action,
            role=self.rows[rule.role],
            scope=self.rows[rule.scope],
            effect="deny" if rule.deny else "allow",
            priority=rule.priority,
            starts_at=rule.starts_at,
            expires_at=rule.expires_at,
            fields=rule.fields,
            conditions=json.loads(json.dumps(rule.conditions, default=str)),
        )
