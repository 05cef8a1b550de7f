"""The audit, and the two signals."""

from contextlib import suppress

import pytest
from django.db import transaction

from example_project.billing.models import Invoice, Project
from goiter_authz import authz, signals
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._policy_editor import visibility as visible
from goiter_authz.models import AuditEntry, Group, Role
from tests.helpers import client_for, manage


def recorded(write):
    last = AuditEntry.objects.order_by("pk").last()
    write()
    new = AuditEntry.objects.filter(pk__gt=last.pk if last else 0)
    return sorted(f"{each.change} {each.kind}" for each in new)


def test_every_route_is_recorded(world, acme_manager, write_file):
    other = Group.objects.create(name="other", scope=world.acme)
    role, base = Role.objects.create(name="r"), Role.objects.create(name="base")
    role.actions = ["view"]
    content = {
        "groups": {"g": ["user:ann"]},
        "rules": [{"effect": "deny", "action": "x", "resource": "*"}],
    }
    loaded = ["group", "groupmember", "roleaccess"]
    added = [*(f"added {each}" for each in loaded), "changed load"]
    pruned = ["changed load", *(f"removed {each}" for each in loaded)]
    for write, expected in (
        (lambda: authz.grant(world.ann, "view", world.web_bill), ["added roleaccess"]),
        (lambda: authz.grant(world.ann, "view", world.web_bill), []),
        (lambda: authz.revoke(world.ann, "view", world.web_bill), ["removed roleaccess"]),
        (lambda: world.staff.add(world.ann, world.web_bill), ["added groupmember"] * 2),
        (lambda: world.staff.add(world.ann), []),
        (
            lambda: world.staff.add(world.ann, expires_at=world.ann.date_joined),
            ["changed groupmember"],
        ),
        (lambda: world.staff.remove(world.ann), ["removed groupmember"]),
        (lambda: world.staff.add_parent(other), ["added grouplink"]),
        (lambda: world.staff.add_parent(other), []),
        (world.staff.parents.clear, ["removed grouplink"]),
        (lambda: base.included_by.add(role), ["added rolelink"]),
        (role.save, ["changed role"]),
        (role.delete, ["removed role", "removed rolelink"]),
        (lambda: Group.objects.of(world.web), ["added group"]),
        (lambda: manage("load", write_file(content), "--dry-run"), []),
        (lambda: manage("load", write_file(content)), added),
        (lambda: manage("load", write_file(content)), []),
        (lambda: manage("load", write_file([]), "--prune"), pruned),
        (world.web_bill.delete, ["removed groupmember"]),
    ):
        assert recorded(write) == expected


def test_an_entry_says_who_what_and_where_and_outlives_them_all(world, acme_manager):
    authz.grant(world.ann, "view", world.web_bill, by=acme_manager)
    world.staff.add(world.bob)
    world.staff.name = "crew"
    world.staff.save(by=acme_manager)
    renamed = AuditEntry.objects.get(change="changed")
    assert (renamed.before["name"], renamed.after["name"], renamed.actor) == (
        "staff",
        "crew",
        "boss",
    )
    for row in (world.bob, acme_manager, world.acme, world.ann):
        row.delete()
    entries = AuditEntry.objects.filter(summary__contains='user "ann"').order_by("pk")
    text = 'Allow user "ann" the action "view" on invoice "web-1", within account "Acme"'
    assert [(e.actor, e.summary, e.scope_name) for e in entries] == [
        ("boss", text, 'account "Acme"'),
        ("", text, 'account "Acme"'),
    ]
    assert AuditEntry.objects.filter(
        change="removed", summary='user "bob" in group "crew"'
    ).exists()


def test_many_objects_share_one_entry_and_few_queries(world, django_assert_max_num_queries):
    bills = Invoice.objects.bulk_create(Invoice(project=world.web) for _ in range(60))
    for write in (authz.grant, authz.revoke):
        with django_assert_max_num_queries(20):
            write(world.ann, "view", bills)
    added, removed = AuditEntry.objects.order_by("pk")
    assert (
        sorted(added.after["target_int"])
        == sorted(removed.before["target_int"])
        == [b.pk for b in bills]
    )


def test_the_entries_of_a_deleted_scope_stay_with_its_tenant(world, acme_manager):
    authz.grant(world.ann, "view", Invoice, scope=world.web)
    authz.grant(world.bob, "manage_access", authz.EVERYTHING, scope=world.globex)
    key = world.web.pk
    world.web.delete()
    Project.objects.create(pk=key, account=world.globex)
    counts = [
        visible.managed_policy_rows(AccessorContext(each), AuditEntry)
        .filter(summary__contains='"ann"')
        .count()
        for each in (acme_manager, world.bob)
    ]
    assert counts == [2, 0]


@pytest.fixture
def signals_heard():
    found = []

    def listen(signal, sender, **values):
        found.append(values)

    for signal in (signals.policy_changed, signals.access_denied):
        signal.connect(listen)
    yield found
    for signal in (signals.policy_changed, signals.access_denied):
        signal.disconnect(listen)


def test_a_change_is_signalled_only_once_it_is_committed(
    world, signals_heard, django_capture_on_commit_callbacks
):
    with django_capture_on_commit_callbacks(execute=True):
        with transaction.atomic():
            authz.grant(world.bob, "view", world.web_bill)
            transaction.set_rollback(True)
        authz.grant(world.ann, "view", world.web_bill)
        assert signals_heard == []
    assert signals_heard == [{"entry": AuditEntry.objects.get()}]


def test_a_refusal_is_signalled_and_a_question_is_not(world, signals_heard):
    authz.grant(world.ann, "view", world.web_bill)
    assert not world.ann.has_perm("delete", world.web_bill)
    api = client_for(world.ann)
    api.get(f"/api/invoices/{world.web_bill.pk}/", HTTP_ACCEPT="text/html")
    api.delete(f"/api/invoices/{world.web_bill.pk}/")
    for refusal in (authz.require, lambda user, *rest: authz.grant(world.bob, *rest, by=user)):
        with suppress(authz.AccessDenied):
            refusal(world.ann, "pay", world.web_bill)
    assert [each["action"] for each in signals_heard] == ["delete", "pay", "manage_access"]
    assert signals_heard[0] == {"accessor": world.ann, "action": "delete", "target": world.web_bill}
