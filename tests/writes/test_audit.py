"""The audit, and the two signals."""

from contextlib import suppress

import pytest
from django.db import transaction

from example_project.billing.models import Invoice, Project
from goiter_authz import authz, signals
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._policy_editor import visibility as visible
from goiter_authz.models import AuditEntry, Group, Role
from tests.conftest import manage
from tests.rest_framework.harness import client_for


def recorded(write):
    last = AuditEntry.objects.order_by("pk").last()
    write()
    new = AuditEntry.objects.filter(pk__gt=last.pk if last else 0)
    return sorted(f"{each.change} {each.kind}" for each in new)


def test_every_route_is_recorded(w, boss, file):
    other = Group.objects.create(name="other", scope=w.acme)
    role, base = Role.objects.create(name="r"), Role.objects.create(name="base")
    role.actions = ["view"]
    content = {
        "groups": {"g": ["user:ann"]},
        "rules": [{"effect": "deny", "action": "x", "resource": "*"}],
    }
    loaded = ["group", "groupmember", "roleaccess"]
    for write, expected in (
        (lambda: authz.grant(w.ann, "view", w.web_bill), ["added roleaccess"]),
        (lambda: authz.grant(w.ann, "view", w.web_bill), []),
        (lambda: authz.revoke(w.ann, "view", w.web_bill), ["removed roleaccess"]),
        (lambda: w.staff.add(w.ann, w.web_bill), ["added groupmember"] * 2),
        (lambda: w.staff.add(w.ann), []),
        (lambda: w.staff.add(w.ann, expires_at=w.ann.date_joined), ["changed groupmember"]),
        (lambda: w.staff.remove(w.ann), ["removed groupmember"]),
        (lambda: w.staff.add_parent(other), ["added grouplink"]),
        (lambda: w.staff.add_parent(other), []),
        (w.staff.parents.clear, ["removed grouplink"]),
        (lambda: base.included_by.add(role), ["added rolelink"]),
        (role.save, ["changed role"]),
        (role.delete, ["removed role", "removed rolelink"]),
        (lambda: Group.objects.of(w.web), ["added group"]),
        (lambda: manage("load", file(content), "--dry-run"), []),
        (lambda: manage("load", file(content)), [f"added {each}" for each in loaded]),
        (lambda: manage("load", file([]), "--prune"), [f"removed {each}" for each in loaded]),
        (w.web_bill.delete, ["removed groupmember"]),
    ):
        assert recorded(write) == expected


def test_an_entry_says_who_what_and_where_and_outlives_them_all(w, boss):
    authz.grant(w.ann, "view", w.web_bill, by=boss)
    w.staff.add(w.bob)
    w.staff.name = "crew"
    w.staff.save(by=boss)
    renamed = AuditEntry.objects.get(change="changed")
    assert (renamed.before["name"], renamed.after["name"], renamed.actor) == (
        "staff",
        "crew",
        "boss",
    )
    for row in (w.bob, boss, w.acme, w.ann):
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


def test_many_objects_share_one_entry_and_few_queries(w, django_assert_max_num_queries):
    bills = Invoice.objects.bulk_create(Invoice(project=w.web) for _ in range(60))
    for write in (authz.grant, authz.revoke):
        with django_assert_max_num_queries(20):
            write(w.ann, "view", bills)
    added, removed = AuditEntry.objects.order_by("pk")
    assert (
        sorted(added.after["target_int"])
        == sorted(removed.before["target_int"])
        == [b.pk for b in bills]
    )


def test_the_entries_of_a_deleted_scope_stay_with_its_tenant(w, boss):
    authz.grant(w.ann, "view", Invoice, scope=w.web)
    authz.grant(w.bob, "manage_access", authz.EVERYTHING, scope=w.globex)
    key = w.web.pk
    w.web.delete()
    Project.objects.create(pk=key, account=w.globex)
    counts = [
        visible.policy(AccessorContext(each), AuditEntry).filter(summary__contains='"ann"').count()
        for each in (boss, w.bob)
    ]
    assert counts == [2, 0]


@pytest.fixture
def heard():
    found = []

    def listen(signal, sender, **values):
        found.append(values)

    for signal in (signals.policy_changed, signals.access_denied):
        signal.connect(listen)
    yield found
    for signal in (signals.policy_changed, signals.access_denied):
        signal.disconnect(listen)


def test_a_change_is_signalled_only_once_it_is_committed(
    w, heard, django_capture_on_commit_callbacks
):
    with django_capture_on_commit_callbacks(execute=True):
        with transaction.atomic():
            authz.grant(w.bob, "view", w.web_bill)
            transaction.set_rollback(True)
        authz.grant(w.ann, "view", w.web_bill)
        assert heard == []
    assert heard == [{"entry": AuditEntry.objects.get()}]


def test_a_refusal_is_signalled_and_a_question_is_not(w, heard):
    authz.grant(w.ann, "view", w.web_bill)
    assert not w.ann.has_perm("delete", w.web_bill)
    api = client_for(w.ann)
    api.get(f"/api/invoices/{w.web_bill.pk}/", HTTP_ACCEPT="text/html")
    api.delete(f"/api/invoices/{w.web_bill.pk}/")
    for refusal in (authz.require, lambda user, *rest: authz.grant(w.bob, *rest, by=user)):
        with suppress(authz.AccessDenied):
            refusal(w.ann, "pay", w.web_bill)
    assert [each["action"] for each in heard] == ["delete", "pay", "manage_access"]
    assert heard[0] == {"accessor": w.ann, "action": "delete", "target": w.web_bill}
