"""Bulk writes to the policy tables are validated and audited like save()."""

import pytest
from django.contrib.contenttypes.models import ContentType
from django.db import connection, transaction
from django.db.models import F
from django.test.utils import CaptureQueriesContext, isolate_apps

from example_project.billing.models import Invoice
from goiter_authz import authz
from goiter_authz.models import AuditEntry, Group, GroupMember, Role, RoleAccess
from goiter_authz.models._references import unfiltered
from tests.helpers import client_for, days_from_now, refused

GroupLink = Group.parents.through


def changes(kind):
    entries = AuditEntry.objects.filter(kind=kind).order_by("pk")
    return list(entries.values_list("change", flat=True))


@pytest.mark.parametrize(("model", "relation"), [(Group, "parents"), (Role, "includes")])
def test_links_meet_the_cycle_and_tenant_checks(world, model, relation):
    a, b, c = model.objects.bulk_create(model(name=name, scope=world.acme) for name in "abc")
    far = model.objects.create(name="far", scope=world.globex)
    table = getattr(model, relation).through
    start, end = table.ends

    def link(first, second):
        return table(**{start: first, end: second})

    with refused("cycle"):
        table.objects.bulk_create([link(a, b), link(b, a)])
    with refused("two tenants"):
        table.objects.bulk_create([link(a, far)])
    _first, second = table.objects.bulk_create([link(a, b), link(b, c)])
    for wrong_end, words in (a, "cycle"), (far, "two tenants"):
        with refused(words):
            table.objects.filter(pk=second.pk).update(**{end: wrong_end})
        setattr(second, end, wrong_end)
        with refused(words):
            table.objects.bulk_update([second], [end])
    assert table.objects.filter(pk=second.pk).update(**{start: a}) == 1
    getattr(b, relation).add(c)
    assert changes(table._meta.model_name) == ["added", "added", "changed", "added"]


def test_rules_and_members_stay_in_one_tenant(world, acme_manager):
    def rule_on(target):
        return RoleAccess(accessor=world.staff, action="read", target=target, scope=world.acme)

    with refused("two tenants"):
        RoleAccess.objects.bulk_create([rule_on(world.web_bill), rule_on(world.far_bill)])
    with refused("two tenants"):
        GroupMember.objects.bulk_create([GroupMember(group=world.staff, member=world.far_bill)])
    with refused("cannot move"):
        Group.objects.filter(pk=world.staff.pk).update(scope_id=str(world.globex.pk))

    AuditEntry.objects.all().delete()
    (rule,) = RoleAccess.objects.bulk_create([rule_on(world.web_bill)])
    GroupMember.objects.bulk_create([GroupMember(group=world.staff, member=world.ann)])
    assert authz.can(world.ann, "view", world.web_bill)
    with refused("two tenants"):
        world.staff.rules.update(target_int=world.far_bill.pk)
    with refused("two tenants"):
        world.rivals.rules.add(rule)
    with refused("cannot be changed"):
        world.staff.rules.update(id=F("id") + 100)

    assert world.staff.rules.update(action="update") == 1
    assert authz.grant(world.staff, "change", world.web_bill)[0].pk == rule.pk
    assert (changes("roleaccess"), changes("groupmember")) == (["added", "changed"], ["added"])


def test_only_what_a_conflicting_insert_changes_is_audited(world, acme_manager):
    world.staff.add(world.ann)
    AuditEntry.objects.all().delete()
    rows = [GroupMember(group=world.staff, member=user) for user in (world.ann, world.bob)]
    GroupMember.objects.bulk_create(rows, ignore_conflicts=True)
    assert [entry.summary for entry in AuditEntry.objects.all()] == ['user "bob" in group "staff"']


def test_an_update_of_many_rows_is_checked_in_full(world, acme_manager):
    rules = RoleAccess.objects.bulk_create(
        RoleAccess(user=world.ann, action=f"a{number}", target=Invoice, scope=world.acme)
        for number in range(1100)
    )
    with CaptureQueriesContext(connection) as queries:
        assert RoleAccess.objects.filter(user=world.ann).update(description="why") == len(rules)
    assert len(queries) < 100
    assert changes("roleaccess").count("changed") == len(rules)


def test_a_proxy_of_the_link_table_is_checked_too(world, acme_manager):
    with isolate_apps("goiter_authz"):

        class Edge(GroupLink):
            class Meta:
                app_label = "goiter_authz"
                proxy = True

    strong = Group.objects.create(name="strong", scope=world.acme)
    authz.grant(strong, "delete", Invoice)
    with refused('"delete"'):
        Edge(from_group=world.staff, to_group=strong).save(by=acme_manager)
    Edge(from_group=strong, to_group=world.staff).save(by=acme_manager)
    with refused("cycle"):
        Edge(from_group=world.staff, to_group=strong).save()
    assert changes("grouplink") == ["added"]


def test_an_incomplete_row_gets_a_clear_refusal(world, acme_manager):
    for by in (None, acme_manager):
        with refused("needs a saved group"):
            GroupMember(member=world.ann).save(by=by)
        with refused("at each end"):
            GroupLink(from_group=world.staff).save(by=by)


def test_a_rule_whose_model_is_gone_is_for_root_to_clear(world, acme_manager):
    (rule,) = authz.grant(world.ann, "view", world.web_bill)
    gone = ContentType.objects.create(app_label="old", model="gone")
    unfiltered(RoleAccess).filter(pk=rule.pk).update(target_type=gone)
    rule.refresh_from_db()
    try:
        with refused("no longer exists"), transaction.atomic():
            rule.save()
        with refused("ROOT"):
            rule.delete(by=acme_manager)
        authz.grant(acme_manager, "manage_access", authz.EVERYTHING, scope=authz.ROOT)
        listed = client_for(acme_manager).get(f"/api/access/rules/{rule.pk}/").json()
        assert listed["target"] is None
        assert rule.delete(by=acme_manager)[0] == 1
    finally:
        ContentType.objects.clear_cache()


def test_a_row_whose_object_has_left_the_tenant_can_still_be_ended(world, acme_manager):
    authz.grant(world.staff, "view", world.web_bill)
    world.staff.add(world.web_bill)
    Invoice.objects.filter(pk=world.web_bill.pk).update(project=world.far)
    rules = RoleAccess.objects.filter(group=world.staff)
    assert rules.update(expires_at=days_from_now(0)) == 1
    assert GroupMember.objects.filter(group=world.staff).update(expires_at=days_from_now(0)) == 1
    assert changes("roleaccess")[-1] == changes("groupmember")[-1] == "changed"
    with refused("two tenants"):
        rules.update(expires_at=None, action="change")
    with refused("description"):
        rules.update(description="long " * 10_000)


def test_a_bulk_write_stores_no_dead_rule_in_silence(world, acme_manager, settings):
    with pytest.warns(authz.PolicyWarning, match="Did you mean 'delete'"):
        Role.objects.bulk_create([Role(name="old", actions=["delte"])])
    settings.GOITER_AUTHZ = {"STRICT_ACTIONS": True}
    rules = RoleAccess.objects.filter(group=world.rivals)
    with refused("Did you mean 'delete'"):
        Role.objects.bulk_create([Role(name="new", actions=["delte"])])
    with refused("Did you mean 'delete'"):
        rules.update(action="delte")
    assert rules.update(action="delete") == 1
