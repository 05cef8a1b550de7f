"""What a decision means, case by case."""

from datetime import timedelta

import pytest
from django.contrib.auth.models import AnonymousUser, Permission
from django.contrib.auth.models import Group as AuthGroup
from django.core.exceptions import PermissionDenied
from django.utils import timezone

from example_project.billing.models import Account, Folder, Invoice, Note, Project
from goiter_authz import authz
from goiter_authz.authz import ANYONE, AUTHENTICATED, EVERYTHING, ROOT
from goiter_authz.models import Group, Role
from tests.helpers import may
from tests.zoo.models import Access, Doc, Draft, Memo, Page, Report, Tag, Voucher


def test_an_inactive_user_may_do_nothing_and_a_superuser_everything(world, make_user):
    authz.grant(ANYONE, "*", EVERYTHING, scope=ROOT)
    authz.deny(ANYONE, "delete", EVERYTHING, scope=ROOT, priority=9)
    assert not may(make_user("gone", is_active=False), "view", world.web_bill)
    assert not may(
        make_user("old boss", is_active=False, is_superuser=True), "view", world.web_bill
    )
    assert may(make_user("boss", is_superuser=True), "delete", world.web_bill)


def test_only_anyone_includes_anonymous_users(world):
    authz.grant(AUTHENTICATED, "view", world.web_bill)
    authz.grant(ANYONE, "view", world.app_bill)
    assert may(world.ann, "view", world.web_bill)
    assert not may(AnonymousUser(), "view", world.web_bill)
    assert may(AnonymousUser(), "view", world.app_bill)


def test_a_wildcard_deny_is_left_out_of_lists(world):
    authz.grant(world.ann, "view", Invoice, scope=world.acme)
    authz.deny(ANYONE, "*", EVERYTHING, scope=world.app)
    assert list(Invoice.objects.for_user(world.ann)) == [world.web_bill]


def test_the_highest_priority_decides_and_a_tie_goes_to_deny(world):
    authz.grant(world.ann, "view", world.web_bill)
    authz.deny(world.ann, "view", Invoice, scope=world.acme)
    assert not may(world.ann, "view", world.web_bill)
    authz.grant(world.ann, "view", world.web_bill, priority=1)
    assert may(world.ann, "view", world.web_bill)


def test_a_window_includes_its_start_and_not_its_end(world, monkeypatch):
    start = timezone.now()
    end = start + timedelta(hours=1)
    authz.grant(world.ann, "view", world.web_bill, starts_at=start, expires_at=end)
    tick = timedelta(microseconds=1)
    for now, expected in (start - tick, False), (start, True), (end - tick, True), (end, False):
        monkeypatch.setattr(timezone, "now", lambda now=now: now)
        assert may(world.ann, "view", world.web_bill) is expected


@pytest.mark.parametrize("action", ["manage_access", "impersonate"])
def test_a_star_allows_the_dangerous_actions_only_when_it_denies(world, action):
    authz.grant(world.ann, "*", EVERYTHING, scope=ROOT)
    assert not may(world.ann, action, world.web_bill)
    authz.grant(world.ann, action, world.web_bill)
    assert may(world.ann, action, world.web_bill)
    authz.deny(world.ann, "*", world.web_bill)
    assert not may(world.ann, action, world.web_bill)


def test_an_action_with_no_target_must_be_named(world):
    authz.grant(world.ann, "*", EVERYTHING, scope=ROOT)
    assert not world.ann.has_perm("contracts.cancel")
    authz.grant(world.ann, "contracts.cancel", EVERYTHING, scope=world.acme)
    assert not world.ann.has_perm("contracts.cancel")
    assert authz.can(world.ann, "contracts.cancel", scope=world.web)
    authz.grant(world.ann, "contracts.cancel", EVERYTHING, scope=ROOT)
    assert world.ann.has_perm("contracts.cancel")


def test_spellings_of_an_action_are_one_and_case_counts(code_rules, world):
    authz.grant(world.ann, ["read", "billing.approve_invoice"], EVERYTHING, scope=world.acme)
    for action in ("view", "read", "billing.view_invoice", "approve", "billing.approve_invoice"):
        assert may(world.ann, action, world.web_bill)
    assert not may(world.ann, "View", world.web_bill)
    assert not may(world.ann, "approve", world.web)


def test_a_deny_holds_under_each_name_of_its_permission(world, registrations):
    authz.register(Voucher)
    authz.register(Access)
    report, voucher, access = (model.objects.create() for model in (Report, Voucher, Access))
    authz.grant(world.ann, "*", EVERYTHING, scope=ROOT)
    authz.deny(world.ann, ["approve_doc", "zoo.delete_doc", "change"], EVERYTHING, scope=ROOT)
    assert may(world.ann, "view", report)
    assert not (may(world.ann, "approve", report) or may(world.ann, "zoo.delete_report", report))
    assert not (
        may(world.ann, "zoo.update_voucher", voucher) or may(world.ann, "manage_access", access)
    )
    authz.deny(world.ann, "zoo.view_report", EVERYTHING, scope=ROOT)
    assert not may(world.ann, "view", report)


def test_one_codename_on_three_models_is_one_action(world):
    rows = [Doc.objects.create(), Memo.objects.create(slug="m"), Page.objects.create()]
    authz.grant(world.ann, "zoo.can_publish", rows[:2])
    assert [may(world.ann, "zoo.can_publish", row) for row in rows] == [True, True, False]
    assert not world.ann.has_perm("zoo.can_publish")


def test_roles_nest_and_auth_groups_are_accessors(world):
    reader = Role.objects.create(name="reader", actions=["billing.view_invoice"])
    clerk = Role.objects.create(name="clerk", actions=["change"])
    clerk.includes.add(reader)
    staff = AuthGroup.objects.create(name="staff")
    world.ann.groups.add(staff)
    authz.grant(staff, clerk, EVERYTHING, scope=world.acme)
    assert may(world.ann, "view", world.web_bill)
    assert not may(world.ann, "view", world.web)
    assert not may(world.bob, "view", world.web_bill)


def test_a_root_group_does_not_carry_a_rule_over_the_fence(world):
    shared = Group.objects.create(name="shared")
    shared.add(world.web_bill, world.far_bill)
    authz.grant(world.ann, "view", shared, scope=world.acme)
    assert may(world.ann, "view", world.web_bill)
    assert not may(world.ann, "view", world.far_bill)


def test_a_share_ends_when_its_object_moves_to_another_tenant(world):
    authz.grant(world.ann, "view", world.web_bill)
    Invoice.objects.filter(pk=world.web_bill.pk).update(project=world.far)
    assert not may(world.ann, "view", world.web_bill)


def test_a_projects_own_group_gets_none_of_the_accounts_rules(world):
    Group.objects.of(world.web).add(world.ann)
    authz.grant(Group.objects.of(world.acme), "view", EVERYTHING)
    assert not may(world.ann, "view", world.web_bill)


def test_a_users_group_gives_no_power_over_the_user_row(world, registrations):
    authz.register(type(world.ann))
    team = Group.objects.create(name="team")
    team.add(world.bob)
    authz.grant(world.ann, "change", team)
    assert not may(world.ann, "change", world.bob)


def test_an_owner_needs_no_rule_but_may_not_add_or_share(world, settings):
    mine = Invoice.objects.create(project=world.web, created_by=world.ann)
    assert may(world.ann, "delete", mine)
    assert not may(world.ann, "manage_access", mine)
    for action in ("add", "change"):
        assert not authz.can(world.ann, action, Invoice(project=world.web, created_by=world.ann))
    settings.GOITER_AUTHZ = {"OWNERSHIP": False}
    assert not may(world.ann, "delete", mine)


def test_ownership_can_lapse_with_membership(world):
    note = Note.objects.create(author=world.ann)
    Group.objects.of(world.web).add(note)
    Group.objects.of(world.far).add(world.ann)
    assert not may(world.ann, "change", note)
    Group.objects.of(world.app).add(world.ann)
    assert may(world.ann, "change", note)


def test_a_saved_object_is_judged_by_its_stored_row(world):
    authz.grant(world.ann, "*", Invoice, scope=world.acme)
    world.far_bill.project, world.far_bill.created_by = world.web, world.ann
    assert not may(world.ann, "change", world.far_bill)
    for action in ("add", "change"):
        assert not authz.can(world.ann, action, Invoice(pk=world.far_bill.pk, project=world.web))


def test_no_object_means_every_object(world):
    authz.grant(world.ann, "view", Invoice, scope=world.acme)
    assert not world.ann.has_perm("billing.view_invoice")
    assert world.ann.has_perm("billing.view_invoice", world.web)
    assert authz.can(world.ann, "view", Invoice, scope=world.acme)
    assert authz.can_any(world.ann, "view", Invoice)
    assert not authz.can_any(world.ann, "view", Invoice, scope=world.globex)
    authz.deny(world.ann, "view", world.app_bill)
    assert not authz.can(world.ann, "view", Invoice, scope=world.acme)
    assert authz.can(world.ann, "view", Invoice, scope=world.web)


def test_adding_needs_the_innermost_scopes_only(world):
    top = Folder.objects.create(project=world.web, name="top")
    authz.grant(world.ann, "add", Folder, scope=top)
    assert authz.can(world.ann, "add", Folder(project=world.web, parent=top))
    assert not authz.can(world.ann, "add", Folder(project=world.web))
    assert not authz.can(world.ann, "add", Folder(project=world.app, parent=top))
    assert world.ann.has_perm("billing.add_folder", top)
    assert not authz.can(world.ann, "add", Account())


def test_a_rule_on_one_object_never_covers_add(world):
    authz.grant(world.ann, "*", world.web)
    assert not authz.can(world.ann, "add", Invoice(project=world.web))
    assert not authz.can(world.ann, "add", world.web)
    assert not authz.can_any(world.ann, "add", Project)


def test_a_proxy_and_a_child_keep_their_grants(world):
    report = Report.objects.create()
    authz.grant(world.ann, "view", Draft.objects.get())
    authz.grant(world.bob, "zoo.view_doc", Draft, scope=ROOT)
    for user in (world.ann, world.bob):
        assert all(
            may(user, "view", row) for row in (report, Doc.objects.get(), Draft.objects.get())
        )
    authz.grant(world.ann, "change", Report, scope=ROOT)
    assert may(world.ann, "change", report)
    assert not may(world.ann, "change", Doc.objects.create())


def test_djangos_permissions_count_only_when_switched_on(world, settings):
    staff = AuthGroup.objects.create(name="staff")
    world.bob.groups.add(staff)
    view = Permission.objects.get(codename="view_invoice")
    world.ann.user_permissions.add(view)
    staff.permissions.add(view)
    assert not may(world.ann, "billing.view_invoice", world.web_bill)
    assert not world.ann.has_perm("billing.view_invoice")
    assert "MODEL_PERMISSIONS is off" in str(authz.explain(world.ann, "view", world.web_bill))
    settings.GOITER_AUTHZ = {"MODEL_PERMISSIONS": True}
    assert may(world.ann, "view", world.web_bill)
    assert may(world.bob, "view", world.far_bill)
    assert world.ann.has_perm("billing.view_invoice")
    authz.deny(world.ann, "view", world.web_bill)
    assert not may(world.ann, "view", world.web_bill)


def test_an_unregistered_model_is_refused_here_and_left_to_other_backends(world):
    tag = Tag.objects.create()
    authz.grant(world.ann, "*", EVERYTHING, scope=ROOT)
    assert not may(world.ann, "view", tag)
    world.ann.user_permissions.add(Permission.objects.get(codename="view_tag"))
    assert world.ann.has_perm("zoo.view_tag")


def test_require_raises_with_the_decision_and_names_nothing(world):
    with pytest.raises(PermissionDenied) as refusal:
        authz.require(world.ann, "view", world.web_bill)
    assert isinstance(refusal.value, authz.AccessDenied)
    assert "web-1" not in str(refusal.value)
    assert "No rule allows it" in str(refusal.value.decision)


def test_an_explanation_gives_the_rule_and_the_paths_to_it(world):
    low, high, box = (
        Group.objects.create(name=n, scope=world.acme) for n in ("low", "high\n", "box")
    )
    low.add_parent(high)
    low.add(world.ann)
    box.add(world.web_bill)
    (rule,) = authz.grant(high, "view", box)
    decision = authz.explain(world.ann, "view", world.web_bill)
    assert (decision.rule, decision.group_path) == (rule, (low, high))
    assert decision.scope_path == (world.web_bill, world.web, world.acme)
    assert 'group "low" -> group "high\\n"' in str(decision)


def test_a_scope_that_cannot_hold_the_model_gives_no_empty_yes(world):
    authz.grant(world.ann, "*", EVERYTHING, scope=world.web)
    assert not may(world.ann, "billing.delete_account", world.web)
    assert may(world.ann, "billing.delete_invoice", world.web)
