"""A small random world in the example's tables, under a random policy."""

import json
from collections import defaultdict
from itertools import count

from django.contrib.admin.models import CHANGE, LogEntry
from django.contrib.auth.models import Group as AuthGroup
from django.contrib.auth.models import User as AuthUser
from django.contrib.contenttypes.models import ContentType

from example_project.billing.models import Account, Contract, Folder, Invoice, Note, Project
from goiter_authz.models import Group, GroupMember, Role, RoleAccess
from goiter_authz.models._references import unfiltered
from tests.guards.oracle import Ref, State, group_name, read_tables, user_name
from tests.random_worlds import Job, Rule, User, World

AMOUNTS = [10, 400, 999, 1000, 5200, 31000]
STATUSES = ["draft", "approved", "paid"]
ACTIONS = ["*", "view", "view", "change", "add", "delete", "delete", "approve", "manage_access"]
FIELDS = {
    Invoice: ["number", "margin", "margin", "amount", "status", "project", "folder", "created_by"],
    Folder: ["name", "parent", "project"],
    Project: ["name", "account"],
    Note: ["text", "author"],
}
CONDITIONS = [
    {"equal": {"resource::status": ["draft"]}},
    {"not_equal": {"resource::status": ["paid"]}},
    {"less_than": {"resource::amount": [1000]}},
    {"greater_than": {"resource::amount": [5000]}},
    {"equal": {"resource::created_by": ["user::pk"]}},
]


def ref_of(row):
    return Ref(type(row), row.pk)


class Policy:
    """The parts of a policy that no request edits, as the reference's plain data."""

    def __init__(self):
        self.world = World()
        self.rules = {}  # by digest
        self.group_parents = defaultdict(list)


class BillingWorld:
    """Stores the rows and the policy. ``state`` is the oracle's view of them."""

    def __init__(self, random):
        self.random = random
        self.policy = Policy()
        self._serial_numbers = count(1)
        self._rows = self.policy.world.rows  # by the name that the reference knows each by
        self._tenants = {}  # of rows, groups and users, by the same names
        self._add_users()
        self._add_rows()
        self._add_groups()
        self._add_rules()
        self._add_history()
        self.state = State(self.policy, read_tables())

    def describe(self):
        world = self.state.world
        lines = ["Rules:", *(f"  {_describe_rule(rule)}" for rule in world.rules), "Groups:"]
        for name, group in world.groups.items():
            members = [member for held_by, member, _ends in world.members if held_by == name]
            lines.append(f"  {name} {group} holds {members}")
        lines += ["Users:", *(f"  {name} {user}" for name, user in world.users.items()), "Rows:"]
        for ref, row in self.state.rows.items():
            lines.append(f"  {ref} {row['username'] if ref.model is AuthUser else row}")
        return "\n".join(lines)

    def _chance(self, share):
        return self.random.random() < share

    def _pick(self, choices, blank=0.0):
        if not choices or self._chance(blank):
            return None
        return self.random.choice(choices)

    def _marker(self):
        return f"zq{next(self._serial_numbers):04}x"

    def _create(self, model, tenant, **values):
        row = model.objects.create(**values)
        self._rows[ref_of(row)] = row
        self._tenants[ref_of(row)] = tenant or ref_of(row)
        return row

    def _tenant_of(self, row):
        return self._tenants[ref_of(row)]

    def _refs(self, models, tenant):
        refs = [name for name in self._tenants if isinstance(name, Ref) and name.model in models]
        return [ref for ref in refs if self._tenants[ref] == tenant]

    def _add_users(self):
        support = AuthGroup.objects.create(name="support")  # its rules are in the example's file
        self.users = {}
        for _ in range(5):
            is_superuser = self._chance(0.02)
            texts = {field: self._marker() for field in ("username", "last_name", "email")}
            user = AuthUser.objects.create(is_staff=True, is_superuser=is_superuser, **texts)
            auth_groups = []
            if self._chance(0.1):
                user.groups.add(support)
                auth_groups = ["support"]
            name = user_name(user.pk)
            self.users[name] = self._rows[name] = user
            self.policy.world.users[name] = User(True, is_superuser, auth_groups, {"pk": [user.pk]})

    def _add_rows(self):
        users = list(self.users.values())
        accounts = [
            self._create(Account, None, name=self._marker()) for _ in range(self._pick([2, 2, 3]))
        ]
        self._accounts = [ref_of(account) for account in accounts]
        self._projects = []
        for account in (*accounts, *accounts[:2]):
            values = {"account": account, "name": self._marker(), "lead": self._pick(users, 0.6)}
            self._projects.append(self._create(Project, ref_of(account), **values))
        for account in accounts[:2]:
            values = {"account": account, "name": self._marker(), "restricted": self._chance(0.3)}
            self._create(Contract, ref_of(account), **values)

        folders = []
        for _ in range(6):
            parent = self._pick(folders, 0.55)
            project = parent.project if parent else self._pick(self._projects)
            values = {"project": project, "parent": parent, "name": self._marker()}
            folders.append(self._create(Folder, self._tenant_of(project), **values))
        for _ in range(7):
            folder = self._pick(folders, 0.35)
            project = folder.project if folder else self._pick(self._projects)
            self._create(
                Invoice,
                self._tenant_of(project),
                project=project,
                folder=folder,
                number=self._marker(),
                margin=7310000 + next(self._serial_numbers),
                amount=self._pick(AMOUNTS),
                status=self._pick(["draft", *STATUSES]),
                created_by=self._pick(users, 0.5),
            )

    def _add_group(self, group, tenant):
        name = group_name(group.pk)
        self._rows[name] = group
        self._tenants[name] = tenant
        return name

    def _add_groups(self):
        members = []
        self._user_groups = defaultdict(list)  # by tenant
        self._object_groups = {}
        own_groups = []
        for project in self._projects:
            tenant = self._tenant_of(project)
            own_groups.append(self._add_group(Group.objects.of(project), tenant))
            self._user_groups[tenant].append(own_groups[-1])
        for group in self.random.sample(own_groups, 3):
            author = self._pick(list(self.users.values()), 0.3)
            note = self._create(Note, self._tenants[group], text=self._marker(), author=author)
            members.append((group, ref_of(note)))

        for tenant in self._accounts:
            staff, seniors, objects = (
                self._add_group(
                    Group.objects.create(name=self._marker(), scope=self._rows[tenant]), tenant
                )
                for _ in range(3)
            )
            self._rows[seniors].add_parent(self._rows[staff])
            self.policy.group_parents[seniors].append(staff)
            self._user_groups[tenant] += [staff, seniors]
            self._object_groups[tenant] = objects
            for ref in self._refs([Invoice, Folder, Project, Note], tenant):
                if self._chance(0.3):
                    members.append((objects, ref))

        self._names_of_user = {}
        for user in self.users:
            tenant = self._tenants[user] = self._pick(self._accounts[:2])
            groups = self.random.sample(self._user_groups[tenant], self._pick([0, 1, 1, 2]))
            members += [(group, user) for group in groups]
            self._names_of_user[user] = [user, user, user, *groups]
        GroupMember.objects.bulk_create(
            GroupMember(group=self._rows[group], member=self._rows[member])
            for group, member in members
        )

    def _add_rules(self):
        editing = ["view", "add", "change"]
        self._rows["editor"] = Role.objects.create(name="editor", actions=editing)
        self.policy.world.roles["editor"] = Job(editing)
        rules = []
        for user in self.users:
            rules += self._broad_allows(user)
            rules += [self._narrow_rule(user) for _ in range(self.random.randint(2, 5))]
        rules += [self._field_deny(user) for user in self.users if self._chance(0.3)]
        stored_rules = {}
        for rule in rules:
            stored_rule = self._stored(rule)
            stored_rules[stored_rule._digest()] = stored_rule
            self.policy.rules[stored_rule._digest()] = rule
        # Past validation, since a random rule may be one that can never apply.
        unfiltered(RoleAccess).bulk_create(stored_rules.values())

    def _broad_allows(self, user):
        """Enough for many requests to succeed, so that it is the narrow rules which refuse."""
        home = self._tenants[user]
        abroad = self._pick([account for account in self._accounts if account != home])
        project = self._pick(self._refs([Project], home))
        changing = ["view", "change", "delete"]
        jobs = [
            {home: ["*"]},
            {home: ["*"]},
            {home: ["*"], abroad: ["*"]},
            {None: ["*"]},
            {home: ["*", "manage_access"], abroad: ["view", "add"]},
            {home: ["*", "manage_access"], abroad: ["*"]},
            {home: ["*"], project: ["manage_access"]},
            {home: ["view", "contracts.cancel"], project: ["*"]},
            {home: changing, project: ["add"]},
            {home: ["editor"], abroad: ["view"]},
            {project: ["*"]},
            {home: ["view"]},
            {},
        ]
        rules = []
        for scope, actions in self._pick(jobs).items():
            for action in actions:
                what = {"role": action} if action == "editor" else {"action": action}
                rules.append(Rule(user, "EVERYTHING", scope=scope, **what))
        return rules

    def _narrow_rule(self, user):
        accessor = self._pick(self._names_of_user[user])
        tenant = self._tenants[user]
        if self._chance(0.05):
            accessor = self._pick(["AUTHENTICATED", "ANYONE"])
        if accessor == user and self._chance(0.2):
            tenant = self._pick(self._accounts)
        rule = Rule(accessor, "EVERYTHING", self._pick(ACTIONS), deny=self._chance(0.6))
        rule.priority = self._pick([0, 0, 0, 0, 0, 1, 1, -1])
        rule.scope = self._pick([tenant, *self._refs([Project, Folder], tenant)], 0.1)

        model = self._pick([Invoice, Invoice, Invoice, Folder, Project, Note, Contract, Account])
        target_kind = self._pick(["model", "model", "everything", "object", "group"])
        if target_kind == "model":
            rule.on = model._meta.label
        elif target_kind != "everything" and rule.action != "add":
            rule.scope = self._pick([tenant], 0.2)
            rule.on = self._object_groups[tenant]
            if target_kind == "object":
                rule.on = self._pick(self._refs([model], tenant)) or rule.on

        is_on_one_model = rule.on == model._meta.label or isinstance(rule.on, Ref)
        takes_fields = rule.action in ("*", "view", "change", "add") and model in FIELDS
        if is_on_one_model and takes_fields and self._chance(0.6):
            rule.fields = sorted(set(self.random.sample(FIELDS[model], self._pick([1, 2]))))
        if is_on_one_model and model is Invoice and self._chance(0.25):
            rule.conditions = [self._pick(CONDITIONS)]
        return rule

    def _field_deny(self, user):
        """The commonest use of fields, which the narrow rules would seldom hit upon."""
        action = self._pick(["view", "change", "change"])
        field = self._pick(["margin", "amount", "status"])
        scope = self._tenants[user]
        return Rule(user, "billing.Invoice", action, scope=scope, deny=True, fields=[field])

    def _stored(self, rule):
        return RoleAccess(
            accessor=self._rows[rule.accessor],
            target=self._rows[rule.on],
            action=rule.action,
            role=self._rows[rule.role],
            scope=self._rows[rule.scope],
            effect="deny" if rule.deny else "allow",
            priority=rule.priority,
            fields=rule.fields,
            conditions=rule.conditions,
            description=self._marker(),
        )

    def _add_history(self):
        """What the admin logs when somebody edits an invoice on its project's page."""
        entries = []
        for invoice in Invoice.objects.select_related("project").order_by("pk"):
            inline_change = {"name": "invoice", "object": str(invoice), "fields": ["Amount"]}
            for row, change in (invoice, {"fields": ["Margin"]}), (invoice.project, inline_change):
                entry = LogEntry(
                    user=self._pick(list(self.users.values())),
                    content_type=ContentType.objects.get_for_model(row),
                    object_id=str(row.pk),
                    object_repr=str(row),
                    action_flag=CHANGE,
                    change_message=json.dumps([{"changed": change}]),
                )
                entries.append(entry)
        LogEntry.objects.bulk_create(entries)


def _describe_rule(rule):
    effect = "deny" if rule.deny else "allow"
    words = [f"{effect} {rule.accessor} {rule.action or rule.role} on {rule.on}"]
    for name in ("scope", "priority", "fields", "conditions"):
        if getattr(rule, name):
            words.append(f"{name}={getattr(rule, name)}")
    return ", ".join(words)
