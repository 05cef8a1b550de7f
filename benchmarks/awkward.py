"""Shapes that break authorization libraries, each at a fifth of its size and at the whole."""

import io
import json
import statistics
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

from django.contrib import admin
from django.contrib.auth.models import User
from django.core.management import call_command
from django.db import connection, transaction
from django.test import RequestFactory

from benchmarks.headline import VIEW, in_request, page
from benchmarks.settings import Switch
from benchmarks.shop.models import Account, Folder, Invoice, Project
from benchmarks.timing import figure, seconds, table
from benchmarks.workload import GROUPS, Workload, insert, rule, say, type_of
from goiter_authz import authz
from goiter_authz.models import Group, GroupMember, RoleAccess

Works = dict[str, Callable[[], object]]


def _usual(user: User) -> Works:
    rows = list(Invoice.objects.filter(project__account=1).order_by("pk")[:100])
    return {
        "first check": lambda: user.has_perm(VIEW, rows[0]),
        "100 checks": lambda: authz.can_each(user, "view", rows),
        "page and count": lambda: page(Invoice.objects.for_user(user)),
    }


def direct_grants(load: Workload, user: User, n: int) -> Works:
    keys = (key * 17 % (load.tenants * 1000) + 1 for key in range(1, n + 1))
    on = {"user_id": user.pk, "target_kind": "object"}
    rules = (rule((Account, load.tenant_of(key) + 1), target_int=key, **on) for key in keys)
    RoleAccess.objects.bulk_create(rules, 1000, ignore_conflicts=True)
    return _usual(user)


def rules_in_scopes(load: Workload, user: User, n: int) -> Works:
    rules = (rule((Project, 5 * key + 4), user_id=user.pk, target_kind="model") for key in range(n))
    RoleAccess.objects.bulk_create(rules, 1000)
    return _usual(user)


def tenants_with_shares(load: Workload, user: User, n: int) -> Works:
    authz.grant(user, "view", Invoice.objects.filter(pk__in=[load.invoice(t, 9) for t in range(n)]))
    return _usual(user)


def tenants_of_a_root_auditor(load: Workload, user: User, n: int) -> Works:
    """The table cannot shrink, so only the whole size is measured."""
    authz.grant(user, "view", Invoice, scope=authz.ROOT)
    authz.deny(user, "view", Invoice, scope=Account.objects.get(pk=2))
    return _usual(user) | {
        "floor: every row": lambda: page(Invoice.objects.exclude(project__account=2))
    }


def objects_in_a_denied_group(load: Workload, user: User, n: int) -> Works:
    group, kind = Group.objects.create(name="barred"), type_of(Invoice)
    held = ((group.pk, kind, key * 7 + 1, "") for key in range(n))
    insert(GroupMember, "group_id object_type_id object_int source", held)
    authz.deny(user, "view", group)
    return _usual(user)


def rules_with_conditions(load: Workload, user: User, n: int) -> Works:
    """All name every signed-in user, and five are about invoices."""

    def one(number: int) -> RoleAccess:
        model, path = (Invoice, "resource::amount") if number < 5 else (Project, "resource::id")
        columns = {
            "audience": "authenticated",
            "target_kind": "model",
            "target_type_id": type_of(model),
        }
        return rule((Account, 1), conditions=[{"equal": {path: [number]}}], **columns)

    RoleAccess.objects.bulk_create(map(one, range(n)), 1000)
    return _usual(user)


def folders_in_a_tree(load: Workload, user: User, n: int) -> Works:
    nodes = ((key, (key + 2) // 4 or None, 1, 0, 0, 1, 0) for key in range(1, n + 1))
    insert(Folder, "id parent_id project_id lft rght tree_id level", nodes)
    authz.grant(user, "view", Folder, scope=Folder.objects.get(pk=1))
    leaf = Folder.objects.get(pk=n)
    return {
        "first check": lambda: user.has_perm("shop.view_folder", leaf),
        "page and count": lambda: page(Folder.objects.for_user(user)),
    }


def users_who_can(load: Workload, user: User, n: int) -> Works:
    members = ((1, key + 1, "") for key in range(n))
    insert(GroupMember, "group_id user_id source", members)
    row = Invoice.objects.get(pk=1)
    return {"who_can, page and count": lambda: page(authz.who_can("view", row))}


def invoices_of_a_deleted_tenant(load: Workload, user: User, n: int) -> Works:
    account = Account.objects.create()
    project, group = Project.objects.create(account=account), Group.objects.of(account)
    rows = Invoice.objects.bulk_create(
        (Invoice(project=project, owner=user) for _ in range(n)), 1000
    )
    group.add(*rows[: n // 10])
    authz.grant(user, "view", rows[-n // 10 :])
    return {"delete": Account.objects.filter(pk=account.pk).delete}


def rules_in_a_file(load: Workload, user: User, n: int) -> Works:
    rules = [
        {
            "resource": "shop.Project",
            "action": "view",
            "effect": "allow",
            "conditions": [{"equal": {"resource::id": [key]}}],
        }
        for key in range(n)
    ]
    path = Path(tempfile.gettempdir(), "goiter_bench_rules.json")
    path.write_text(json.dumps(rules))
    return {
        "load": partial(
            call_command, "authz", "load", path, stdout=io.StringIO(), stderr=io.StringIO()
        )
    }


def users_beside_the_admin(load: Workload, user: User, n: int) -> Works:
    """With the workload's rules, as the administrator of one tenant."""
    new = (User(username=f"more{key}") for key in range(n))
    User.objects.bulk_create(new, 2000)
    authz.grant(user, ["*", "manage_access"], authz.EVERYTHING, scope=Account.objects.get(pk=1))
    user.is_staff = True

    def get(view: Callable, *arguments: object, **query: str) -> None:
        request = RequestFactory().get("/", query)
        request.user = user
        response = view(request, *arguments)
        getattr(response, "render", bool)()

    rules, groups = (admin.site.get_model_admin(model) for model in (RoleAccess, Group))
    search = next(url.callback for url in rules.urls if url.name == "goiter_authz_pick")
    return {
        "list of rules": partial(get, rules.changelist_view),
        "a group's page": partial(get, groups.change_view, str(GROUPS - 2)),
        "search for a user": partial(get, search, "accessor", term="u1"),
    }


SHAPES = {
    direct_grants: 50_000,
    rules_in_scopes: 2_000,
    tenants_with_shares: 500,
    tenants_of_a_root_auditor: 1_000,
    objects_in_a_denied_group: 100_000,
    rules_with_conditions: 10_000,
    folders_in_a_tree: 100_000,
    users_who_can: 20_000,
    invoices_of_a_deleted_tenant: 10_000,
    rules_in_a_file: 100_000,
    users_beside_the_admin: 100_000,
}
NAMES = [shape.__name__ for shape in SHAPES]
_ONCE = ("delete", "load")


def _measure(load: Workload, shape: Callable, n: int) -> dict[str, float]:
    with transaction.atomic():
        works = shape(load, User.objects.get(pk=1), n)
        if connection.vendor == "postgresql":  # what autovacuum would do after a commit
            connection.cursor().execute(
                "ANALYZE goiter_authz_roleaccess, goiter_authz_groupmember, shop_folder"
            )
        found = {}
        for name, work in works.items():
            times = [seconds(partial(in_request, work))]
            again = 0 if name in _ONCE else 2 if times[0] > 0.3 else 30
            times += [seconds(partial(in_request, work)) for _ in range(again)]
            found[name] = statistics.median(times) * 1000
        transaction.set_rollback(True)
    return found


def report(load: Workload, names: list[str]) -> str:
    """The sizes are those for 1,000 tenants, and shrink with their number."""
    Switch.alias, rows = "default", []
    plain = _measure(load, lambda load, user, n: _usual(user), 0)
    rows += [["none of these", "", work, "", figure(time)] for work, time in plain.items()]
    for shape in (each for each in SHAPES if each.__name__ in names):
        say(f"Timing {shape.__name__}")
        n = SHAPES[shape] * load.tenants // 1000
        fifth = {} if shape is tenants_of_a_root_auditor else _measure(load, shape, n // 5)
        for work, time in _measure(load, shape, n).items():
            rows.append(
                [shape.__name__, f"{n:,}", work, figure(fifth[work]) if fifth else "", figure(time)]
            )
    return table(["Shape", "Size", "Work", "At a fifth, ms", "Whole, ms"], rows)
