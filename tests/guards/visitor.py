"""Makes up the rows and values of one request: mostly ones that its user could get away with."""

from dataclasses import dataclass, field
from typing import NamedTuple

from django.contrib.auth.models import User as AuthUser

from example_project.billing.models import Account, Contract, Folder, Invoice, Note, Project
from tests.guards.billing_world import AMOUNTS, STATUSES
from tests.guards.oracle import NAME_FIELDS, OWNER_KEYS, PARENT_KEYS, Ref

PLAIN_FIELDS = {
    Account: ["name"],
    Project: ["name"],
    Folder: ["name"],
    Invoice: ["number", "amount", "margin", "status"],
    Note: ["text"],
}


class Effect(NamedTuple):
    """What a custom action writes, wherever it is allowed."""

    action: str
    model: type
    field: str
    value: object


APPROVE = Effect("approve", Invoice, "status", "approved")
CANCEL = Effect("contracts.cancel", Contract, "cancelled", True)


@dataclass
class Request:
    method: str
    path: str
    data: dict = field(default_factory=dict)
    wants_page: bool = False  # the browsable API
    guess: str | None = None  # a marker that it searches or filters for
    effect: Effect | None = None
    implied_field: str | None = None  # of a new row: one that the page sets, and not the input
    user: str | None = None
    kind: str = ""

    @property
    def door(self):
        return self.path.split("/")[1]

    @property
    def is_write(self):
        return self.method not in ("GET", "OPTIONS")


class Visitor:
    """The oracle only steers these choices towards requests that are worth making."""

    def __init__(self, random, state, user):
        self.random = random
        self.state = state
        self.user = user
        self.rights = state.rights(user)
        self.own_row = Ref(AuthUser, int(user.partition(":")[2])) if user else None

    def chance(self, share):
        return self.random.random() < share

    def pick(self, choices):
        return self.random.choice(list(choices))

    def row(self, model, action="view"):
        """Usually a row that allows the action, else one that can be seen, else any."""
        refs = self.state.refs(model)
        visible = [ref for ref in refs if self.rights.can_on_some_field("view", ref)]
        allowed = [ref for ref in visible if self.rights.can_on_some_field(action, ref)]
        limited = [ref for ref in allowed if not self.rights.can(action, ref)]  # to some fields
        if limited and self.chance(0.5):
            return self.pick(limited)
        if allowed and self.chance(0.7):
            return self.pick(allowed)
        if visible and self.chance(0.7):
            return self.pick(visible)
        return self.pick(refs)

    def rows(self, model, action):
        """One to three different rows."""
        refs = [self.row(model, action) for _ in range(self.pick([1, 1, 2, 3]))]
        return list(dict.fromkeys(refs))

    def policy_row(self, rows, is_managed):
        """The key of one of the rows, and usually of one that the user manages."""
        managed = [key for key, row in rows.items() if is_managed(row)]
        return self.pick(managed if managed and self.chance(0.7) else rows)

    def marker(self, model, field):
        """A right guess at a field: on any row at all, or one that shows only its other fields."""
        refs = self.state.refs(model)
        hidden = [ref for ref in refs if not self.rights.can("view", ref, field)]
        half_hidden = [ref for ref in hidden if self.rights.can_on_some_field("view", ref)]
        ref = self.pick(half_hidden if half_hidden and self.chance(0.7) else refs)
        return str(self.state.rows[ref][field]).removesuffix(".00")

    def value(self, field):
        if self.chance(0.02):
            return self.pick(["", "x" * 300, "-"])
        if field == "status":
            return self.pick(STATUSES)
        if field in ("amount", "margin"):
            return self.pick(AMOUNTS)
        return f"new {self.random.randrange(1000)}"

    def edit(self, model):
        fields = PLAIN_FIELDS[model]
        chosen = self.random.sample(fields, min(len(fields), self.pick([1, 1, 2])))
        return {field: self.value(field) for field in chosen}

    def owner(self, model):
        keys = [ref.pk for ref in self.state.refs(AuthUser)]
        own_key = self.own_row.pk if self.own_row else None
        return {OWNER_KEYS[model]: self.pick([own_key, own_key, own_key, self.pick(keys), None])}

    def place(self, model):
        """Values for the keys that say where a row lies. They usually agree."""
        if model is Project:
            return {"account": self.row(Account).pk}
        if model not in PARENT_KEYS:
            return {}
        folder_key = "parent" if model is Folder else "folder"
        if self.chance(0.5):
            return {"project": self.row(Project).pk, folder_key: None}
        folder = self.row(Folder)
        project = self.state.rows[folder]["project"]
        if self.chance(0.25):
            project = self.row(Project).pk
        return {"project": project, folder_key: folder.pk}

    def destination(self, model):
        """Like ``place()``, but at times it leaves one of the keys as it is."""
        keys = self.place(model)
        if len(keys) > 1 and self.chance(0.25):
            del keys[self.pick(keys)]
        return keys

    def new_row(self, model):
        values = {NAME_FIELDS[model]: self.value("name")} | self.edit(model) | self.place(model)
        if model in OWNER_KEYS and self.chance(0.3):
            values |= self.owner(model)
        return values

    def readable_values(self, ref):
        """What a client that has read the row would send back."""
        fields = [*PLAIN_FIELDS[ref.model], *PARENT_KEYS.get(ref.model, ())]
        if ref.model in OWNER_KEYS:
            fields.append(OWNER_KEYS[ref.model])
        if ref.model is Project:
            fields.append("lead")
        row = self.state.rows[ref]
        return {field: row[field] for field in fields if self.rights.can("view", ref, field)}
