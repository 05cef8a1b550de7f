"""The same decisions, asked of django-guardian and of cedarpy."""

import json
from collections.abc import Callable

import cedarpy
from django.contrib.auth.models import User
from django.db.models import QuerySet
from guardian.backends import ObjectPermissionBackend
from guardian.core import ObjectPermissionChecker
from guardian.shortcuts import get_objects_for_user

from benchmarks.shop.models import Invoice
from benchmarks.workload import CHAIN, PROJECTS, USERS, Workload


def permission(model: type) -> str:
    return f"shop.view_{model._meta.model_name}"


def guardian_check(user: User, row: object) -> bool:
    return ObjectPermissionBackend().has_perm(user, permission(type(row)), row)


def guardian_each(user: User, rows: list) -> list[bool]:
    checker = ObjectPermissionChecker(user)
    checker.prefetch_perms(rows)
    return [checker.has_perm(permission(type(row)), row) for row in rows]


def guardian_list(user: User, model: type) -> QuerySet:
    return get_objects_for_user(user, permission(model), model, accept_global_perms=False)


def cedar(
    load: Workload, user: User, rows: list[Invoice], batch: bool = False
) -> Callable[[], list[bool]]:
    """Only this tenant's policies and these entities, both parsed beforehand."""
    tenant = (user.pk - 1) // USERS
    first = tenant * PROJECTS + 1
    view = 'action == Action::"view"'
    policies = [
        f'permit(principal in Group::"{n}", {view}, resource in Project::"{first + n}");'
        for n in range(3)
    ]
    policies += [
        f'permit(principal in Group::"0", {view}, resource in Group::"objects");',
        "permit(principal, action, resource) when { resource.owner == principal };",
        f"permit(principal, {view}, resource) when {{ resource.readers.contains(principal) }};",
    ]

    def uid(kind: str, key: object) -> dict:
        return {"type": kind, "id": str(key)}

    def entity(own: dict, parents: list[dict], **attributes: object) -> dict:
        return {"uid": own, "parents": parents, "attrs": attributes}

    entities = [entity(uid("User", user.pk), [uid("Group", CHAIN - 1)])]
    entities += [entity(uid("Group", "held"), [uid("Group", "objects")])]
    entities += [
        entity(uid("Group", n), [uid("Group", n - up) for up in (1, 2) if n >= up])
        for n in range(CHAIN)
    ]
    for row in rows:
        n = (row.pk - 1) // load.tenants
        parents = [uid("Project", row.project_id), *[uid("Group", "held")] * load.is_grouped(n)]
        readers = [{"__entity": uid("User", key)} for key in [load.shared_with(tenant, n)] if key]
        owner = {"__entity": uid("User", row.owner_id)}
        entities.append(entity(uid("Invoice", row.pk), parents, owner=owner, readers=readers))
    parsed = (
        cedarpy.PolicySet.from_str("\n".join(policies)),
        cedarpy.Entities.from_json_str(json.dumps(entities)),
    )
    asker = {"principal": uid("User", user.pk), "action": uid("Action", "view")}
    requests = [asker | {"resource": uid("Invoice", row.pk)} for row in rows]
    if batch:
        return lambda: [each.allowed for each in cedarpy.is_authorized_batch(requests, *parsed)]
    return lambda: [cedarpy.is_authorized(request, *parsed).allowed for request in requests]
