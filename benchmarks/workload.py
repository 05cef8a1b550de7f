"""Builds the tenants. Keys follow from positions, so that every run has the same data."""

import sys
from collections.abc import Iterable, Iterator
from itertools import islice

from django.contrib.auth.models import Group as AuthGroup
from django.contrib.auth.models import Permission, User
from django.contrib.contenttypes.models import ContentType
from django.core.management.color import no_style
from django.db import connections, transaction
from guardian.models import GroupObjectPermission, UserObjectPermission

from benchmarks.settings import SIZES, Switch
from benchmarks.shop.models import (
    Account,
    Invoice,
    KeyedGroupRow,
    KeyedInvoice,
    KeyedUserRow,
    Project,
)
from goiter_authz.models import Group, GroupMember, RoleAccess

PROJECTS, USERS, INVOICES, CHAIN = 10, 20, 1000, 10
GROUPS = CHAIN + 2  # the last two hold objects


def say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def insert(model: type, columns: str, rows: Iterable[tuple]) -> None:
    connection, rows = connections[Switch.alias], iter(rows)
    names = [connection.ops.quote_name(name) for name in columns.split()]
    marks = f"({', '.join(['%s'] * len(names))})"
    with connection.cursor() as cursor:
        while batch := list(islice(rows, 2000)):
            head = f"INSERT INTO {model._meta.db_table} ({', '.join(names)}) VALUES "
            cursor.execute(
                head + ", ".join([marks] * len(batch)), [v for row in batch for v in row]
            )


def type_of(model: type) -> int:
    return ContentType.objects.get_for_model(model).pk


def rule(scope: tuple[type, int] | None, **columns: object) -> RoleAccess:
    where = {"scope_type_id": type_of(scope[0]), "scope_id": str(scope[1])} if scope else {}
    return RoleAccess(**{"action": "view", "target_type_id": type_of(Invoice)} | where | columns)


class Workload:
    """Tenants, users and invoices are numbered from 0 here, and their keys are from 1."""

    def __init__(self, alias: str) -> None:
        self.alias, self.tenants = alias, SIZES[alias]

    def invoice(self, tenant: int, n: int) -> int:
        return n * self.tenants + tenant + 1

    def tenant_of(self, invoice: int) -> int:
        return (invoice - 1) % self.tenants

    def _each(self, count: int) -> Iterator[tuple[int, int]]:
        return ((tenant, n) for n in range(count) for tenant in range(self.tenants))

    def owner(self, tenant: int, n: int) -> int:
        return tenant * USERS + n // 10 % USERS + 1

    def is_grouped(self, n: int) -> bool:
        return n // 10 % 10 == 0

    def shared_with(self, tenant: int, n: int) -> int | None:
        return tenant * USERS + (n + n // 100 * 10) % USERS + 1 if n // 10 % 10 == 5 else None

    def twin(self, user: int) -> int:
        """Guardian has users of its own, so that neither library reads the other's groups."""
        return user + self.tenants * USERS

    def ensure(self) -> None:
        Switch.alias, connection = self.alias, connections[self.alias]
        connection.creation.create_test_db(verbosity=0, keepdb=True, serialize=False)
        if not Account.objects.exists():
            with transaction.atomic(self.alias):
                for step in (self._hosts, self._ours, self._guardians):
                    say(f"{self.tenants:,} tenants: building {step.__name__[1:]}")
                    step()
                with connection.cursor() as cursor:
                    models = [Account, Project, Invoice, User, Group, AuthGroup]
                    for statement in connection.ops.sequence_reset_sql(no_style(), models):
                        cursor.execute(statement)
        self.analyze()

    def analyze(self) -> None:
        connection = connections[self.alias]
        with connection.cursor() as cursor:
            if connection.vendor == "mysql":
                cursor.execute(f"ANALYZE TABLE {', '.join(connection.introspection.table_names())}")
            else:
                cursor.execute("VACUUM ANALYZE" if connection.vendor == "postgresql" else "ANALYZE")

    def _hosts(self) -> None:
        insert(Account, "id", ((tenant + 1,) for tenant in range(self.tenants)))
        insert(
            Project,
            "id account_id",
            ((n + 1, n // PROJECTS + 1) for n in range(self.tenants * PROJECTS)),
        )
        User.objects.bulk_create(
            (User(pk=n + 1, username=f"u{n}") for n in range(self.tenants * USERS)), 2000
        )
        insert(
            Invoice,
            "id project_id owner_id amount",
            (
                (self.invoice(t, n), t * PROJECTS + n % 10 + 1, self.owner(t, n), n)
                for t, n in self._each(INVOICES)
            ),
        )

    def _ours(self) -> None:
        where = {"scope_type_id": type_of(Account)}
        Group.objects.bulk_create(
            (
                Group(pk=t * GROUPS + n + 1, name=f"g{n}", scope_id=str(t + 1), **where)
                for t, n in self._each(GROUPS)
            ),
            2000,
        )
        links = [(n, n - up) for n in range(CHAIN) for up in (1, 2) if n >= up] + [(11, 10)]
        insert(
            Group.parents.through,
            "from_group_id to_group_id source",
            (
                (t * GROUPS + a + 1, t * GROUPS + b + 1, "")
                for t in range(self.tenants)
                for a, b in links
            ),
        )
        insert(
            GroupMember,
            "group_id user_id source",
            ((t * GROUPS + CHAIN, t * USERS + n + 1, "") for t, n in self._each(USERS)),
        )
        kind = type_of(Invoice)
        insert(
            GroupMember,
            "group_id object_type_id object_int source",
            (
                (t * GROUPS + 12, kind, self.invoice(t, n), "")
                for t, n in self._each(INVOICES)
                if self.is_grouped(n)
            ),
        )
        RoleAccess.objects.bulk_create(self._rules(), 1000)

    def _rules(self) -> Iterator[RoleAccess]:
        for t, n in self._each(3):
            yield rule(
                (Project, t * PROJECTS + n + 1), group_id=t * GROUPS + n + 1, target_kind="model"
            )
        for t in range(self.tenants):
            on = {
                "target_kind": "group",
                "target_group_id": t * GROUPS + 11,
                "target_type_id": None,
            }
            yield rule((Account, t + 1), group_id=t * GROUPS + 1, **on)
        for t, n in self._each(INVOICES):
            if user := self.shared_with(t, n):
                yield rule(
                    (Account, t + 1),
                    user_id=user,
                    target_kind="object",
                    target_int=self.invoice(t, n),
                )

    def _guardians(self) -> None:
        """Flat rows, for twins of the users, each in the three groups that hold any."""
        everybody = range(self.tenants * USERS)
        User.objects.bulk_create(
            (User(pk=self.twin(n + 1), username=f"twin{n}") for n in everybody), 2000
        )
        insert(AuthGroup, "id name", ((t * 3 + n + 1, f"g{t}-{n}") for t, n in self._each(3)))
        insert(
            User.groups.through,
            "user_id group_id",
            (
                (self.twin(t * USERS + n + 1), t * 3 + g + 1)
                for t, n in self._each(USERS)
                for g in range(3)
            ),
        )
        generic, keyed = (
            Permission.objects.get(codename=f"view_{m._meta.model_name}").pk
            for m in (Invoice, KeyedInvoice)
        )
        for table, keyed_table, column, holders in (
            (UserObjectPermission, KeyedUserRow, "user_id", self._users_of),
            (GroupObjectPermission, KeyedGroupRow, "group_id", self._groups_of),
        ):
            pairs = [
                (h, self.invoice(t, n)) for t, n in self._each(INVOICES) for h in holders(t, n)
            ]
            kind = type_of(Invoice)
            insert(
                table,
                f"{column} object_pk permission_id content_type_id",
                ((h, str(i), generic, kind) for h, i in pairs),
            )
            insert(
                keyed_table,
                f"{column} content_object_id permission_id",
                ((h, i, keyed) for h, i in pairs),
            )

    def _users_of(self, tenant: int, n: int) -> set[int]:
        return {self.twin(u) for u in (self.owner(tenant, n), self.shared_with(tenant, n)) if u}

    def _groups_of(self, tenant: int, n: int) -> set[int]:
        groups = {n % 10} if n % 10 < 3 else set()
        return {tenant * 3 + each + 1 for each in groups | ({0} if self.is_grouped(n) else set())}
