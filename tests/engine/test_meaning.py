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


def test_an_inactive_user_may_do_nothing_and_a_superuser_everything(w, user):
    authz.grant(ANYONE, "*", EVERYTHING, scope=ROOT)
    authz.deny(ANYONE, "delete", EVERYTHING, scope=ROOT, priority=9)
    assert not may(user("gone", is_active=False), "view", w.web_bill)
    assert not may(user("old boss", is_active=False, is_superuser=True), "view", w.web_bill)
    assert may(user("boss", is_superuser=True), "delete", w.web_bill)


def test_only_anyone_includes_anonymous_users(w):
    authz.grant(AUTHENTICATED, "view", w.web_bill)
    authz.grant(ANYONE, "view", w.app_bill)
    assert may(w.ann, "view", w.web_bill)
    assert not may(AnonymousUser(), "view", w.web_bill)
    assert may(AnonymousUser(), "view", w.app_bill)


def test_a_wildcard_deny_is_left_out_of_lists(w):
    authz.grant(w.ann, "view", Invoice, scope=w.acme)
    authz.deny(ANYONE, "*", EVERYTHING, scope=w.app)
    assert list(Invoice.objects.for_user(w.ann)) == [w.web_bill]


def test_the_highest_priority_decides_and_a_tie_goes_to_deny(w):
    authz.grant(w.ann, "view", w.web_bill)
    authz.deny(w.ann, "view", Invoice, scope=w.acme)
    assert not may(w.ann, "view", w.web_bill)
    authz.grant(w.ann, "view", w.web_bill, priority=1)
    assert may(w.ann, "view", w.web_bill)


def test_a_window_includes_its_start_and_not_its_end(w, monkeypatch):
    start = timezone.now()
    end = start + timedelta(hours=1)
    authz.grant(w.ann, "view", w.web_bill, starts_at=start, expires_at=end)
    tick = timedelta(microseconds=1)
    for now, expected in (start - tick, False), (start, True), (end - tick, True), (end, False):
        monkeypatch.setattr(timezone, "now", lambda now=now: now)
        assert may(w.ann, "view", w.web_bill) is expected


@pytest.mark.parametrize("action", ["manage_access", "impersonate"])
def test_a_star_allows_the_dangerous_actions_only_when_it_denies(w, action):
    authz.grant(w.ann, "*", EVERYTHING, scope=ROOT)
    assert not may(w.ann, action, w.web_bill)
    authz.grant(w.ann, action, w.web_bill)
    assert may(w.ann, action, w.web_bill)
    authz.deny(w.ann, "*", w.web_bill)
    assert not may(w.ann, action, w.web_bill)


def test_an_action_with_no_target_must_be_named(w):
    authz.grant(w.ann, "*", EVERYTHING, scope=ROOT)
    assert not w.ann.has_perm("contracts.cancel")
    authz.grant(w.ann, "contracts.cancel", EVERYTHING, scope=w.acme)
    assert not w.ann.has_perm("contracts.cancel")
    assert authz.can(w.ann, "contracts.cancel", scope=w.web)
    authz.grant(w.ann, "contracts.cancel", EVERYTHING, scope=ROOT)
    assert w.ann.has_perm("contracts.cancel")


def test_spellings_of_an_action_are_one_and_case_counts(code_rules, w):
    authz.grant(w.ann, ["read", "billing.approve_invoice"], EVERYTHING, scope=w.acme)
    for action in ("view", "read", "billing.view_invoice", "approve", "billing.approve_invoice"):
        assert may(w.ann, action, w.web_bill)
    assert not may(w.ann, "View", w.web_bill)
    assert not may(w.ann, "approve", w.web)


def test_a_deny_holds_under_each_name_of_its_permission(w, registrations):
    authz.register(Voucher)
    authz.register(Access)
    report, voucher, access = (model.objects.create() for model in (Report, Voucher, Access))
    authz.grant(w.ann, "*", EVERYTHING, scope=ROOT)
    authz.deny(w.ann, ["approve_doc", "zoo.delete_doc", "change"], EVERYTHING, scope=ROOT)
    assert may(w.ann, "view", report)
    assert not (may(w.ann, "approve", report) or may(w.ann, "zoo.delete_report", report))
    assert not (may(w.ann, "zoo.update_voucher", voucher) or may(w.ann, "manage_access", access))
    authz.deny(w.ann, "zoo.view_report", EVERYTHING, scope=ROOT)
    assert not may(w.ann, "view", report)


def test_one_codename_on_three_models_is_one_action(w):
    rows = [Doc.objects.create(), Memo.objects.create(slug="m"), Page.objects.create()]
    authz.grant(w.ann, "zoo.can_publish", rows[:2])
    assert [may(w.ann, "zoo.can_publish", row) for row in rows] == [True, True, False]
    assert not w.ann.has_perm("zoo.can_publish")


def test_roles_nest_and_auth_groups_are_accessors(w):
    reader = Role.objects.create(name="reader", actions=["billing.view_invoice"])
    clerk = Role.objects.create(name="clerk", actions=["change"])
    clerk.includes.add(reader)
    staff = AuthGroup.objects.create(name="staff")
    w.ann.groups.add(staff)
    authz.grant(staff, clerk, EVERYTHING, scope=w.acme)
    assert may(w.ann, "view", w.web_bill)
    assert not may(w.ann, "view", w.web)
    assert not may(w.bob, "view", w.web_bill)


def test_a_root_group_does_not_carry_a_rule_over_the_fence(w):
    shared = Group.objects.create(name="shared")
    shared.add(w.web_bill, w.far_bill)
    authz.grant(w.ann, "view", shared, scope=w.acme)
    assert may(w.ann, "view", w.web_bill)
    assert not may(w.ann, "view", w.far_bill)


def test_a_share_ends_when_its_object_moves_to_another_tenant(w):
    authz.grant(w.ann, "view", w.web_bill)
    Invoice.objects.filter(pk=w.web_bill.pk).update(project=w.far)
    assert not may(w.ann, "view", w.web_bill)


def test_a_projects_own_group_gets_none_of_the_accounts_rules(w):
    Group.objects.of(w.web).add(w.ann)
    authz.grant(Group.objects.of(w.acme), "view", EVERYTHING)
    assert not may(w.ann, "view", w.web_bill)


def test_a_users_group_gives_no_power_over_the_user_row(w, registrations):
    authz.register(type(w.ann))
    team = Group.objects.create(name="team")
    team.add(w.bob)
    authz.grant(w.ann, "change", team)
    assert not may(w.ann, "change", w.bob)


def test_an_owner_needs_no_rule_but_may_not_add_or_share(w, settings):
    mine = Invoice.objects.create(project=w.web, created_by=w.ann)
    assert may(w.ann, "delete", mine)
    assert not may(w.ann, "manage_access", mine)
    for action in ("add", "change"):
        assert not authz.can(w.ann, action, Invoice(project=w.web, created_by=w.ann))
    settings.GOITER_AUTHZ = {"OWNERSHIP": False}
    assert not may(w.ann, "delete", mine)


def test_ownership_can_lapse_with_membership(w):
    note = Note.objects.create(author=w.ann)
    Group.objects.of(w.web).add(note)
    Group.objects.of(w.far).add(w.ann)
    assert not may(w.ann, "change", note)
    Group.objects.of(w.app).add(w.ann)
    assert may(w.ann, "change", note)


def test_a_saved_object_is_judged_by_its_stored_row(w):
    authz.grant(w.ann, "*", Invoice, scope=w.acme)
    w.far_bill.project, w.far_bill.created_by = w.web, w.ann
    assert not may(w.ann, "change", w.far_bill)
    for action in ("add", "change"):
        assert not authz.can(w.ann, action, Invoice(pk=w.far_bill.pk, project=w.web))


def test_no_object_means_every_object(w):
    authz.grant(w.ann, "view", Invoice, scope=w.acme)
    assert not w.ann.has_perm("billing.view_invoice")
    assert w.ann.has_perm("billing.view_invoice", w.web)
    assert authz.can(w.ann, "view", Invoice, scope=w.acme)
    assert authz.can_any(w.ann, "view", Invoice)
    assert not authz.can_any(w.ann, "view", Invoice, scope=w.globex)
    authz.deny(w.ann, "view", w.app_bill)
    assert not authz.can(w.ann, "view", Invoice, scope=w.acme)
    assert authz.can(w.ann, "view", Invoice, scope=w.web)


def test_adding_needs_the_innermost_scopes_only(w):
    top = Folder.objects.create(project=w.web, name="top")
    authz.grant(w.ann, "add", Folder, scope=top)
    assert authz.can(w.ann, "add", Folder(project=w.web, parent=top))
    assert not authz.can(w.ann, "add", Folder(project=w.web))
    assert not authz.can(w.ann, "add", Folder(project=w.app, parent=top))
    assert w.ann.has_perm("billing.add_folder", top)
    assert not authz.can(w.ann, "add", Account())


def test_a_rule_on_one_object_never_covers_add(w):
    authz.grant(w.ann, "*", w.web)
    assert not authz.can(w.ann, "add", Invoice(project=w.web))
    assert not authz.can(w.ann, "add", w.web)
    assert not authz.can_any(w.ann, "add", Project)


def test_a_proxy_and_a_child_keep_their_grants(w):
    report = Report.objects.create()
    authz.grant(w.ann, "view", Draft.objects.get())
    authz.grant(w.bob, "zoo.view_doc", Draft, scope=ROOT)
    for user in (w.ann, w.bob):
        assert all(
            may(user, "view", row) for row in (report, Doc.objects.get(), Draft.objects.get())
        )
    authz.grant(w.ann, "change", Report, scope=ROOT)
    assert may(w.ann, "change", report)
    assert not may(w.ann, "change", Doc.objects.create())


def test_djangos_permissions_count_only_when_switched_on(w, settings):
    staff = AuthGroup.objects.create(name="staff")
    w.bob.groups.add(staff)
    view = Permission.objects.get(codename="view_invoice")
    w.ann.user_permissions.add(view)
    staff.permissions.add(view)
    assert not may(w.ann, "billing.view_invoice", w.web_bill)
    assert not w.ann.has_perm("billing.view_invoice")
    assert "MODEL_PERMISSIONS is off" in str(authz.explain(w.ann, "view", w.web_bill))
    settings.GOITER_AUTHZ = {"MODEL_PERMISSIONS": True}
    assert may(w.ann, "view", w.web_bill)
    assert may(w.bob, "view", w.far_bill)
    assert w.ann.has_perm("billing.view_invoice")
    authz.deny(w.ann, "view", w.web_bill)
    assert not may(w.ann, "view", w.web_bill)


def test_an_unregistered_model_is_refused_here_and_left_to_other_backends(w):
    tag = Tag.objects.create()
    authz.grant(w.ann, "*", EVERYTHING, scope=ROOT)
    assert not may(w.ann, "view", tag)
    w.ann.user_permissions.add(Permission.objects.get(codename="view_tag"))
    assert w.ann.has_perm("zoo.view_tag")


def test_require_raises_with_the_decision_and_names_nothing(w):
    with pytest.raises(PermissionDenied) as refusal:
        authz.require(w.ann, "view", w.web_bill)
    assert isinstance(refusal.value, authz.AccessDenied)
    assert "web-1" not in str(refusal.value)
    assert "No rule allows it" in str(refusal.value.decision)


def test_an_explanation_gives_the_rule_and_the_paths_to_it(w):
    low, high, box = (Group.objects.create(name=n, scope=w.acme) for n in ("low", "high\n", "box"))
    low.add_parent(high)
    low.add(w.ann)
    box.add(w.web_bill)
    (rule,) = authz.grant(high, "view", box)
    decision = authz.explain(w.ann, "view", w.web_bill)
    assert (decision.rule, decision.group_path) == (rule, (low, high))
    assert decision.scope_path == (w.web_bill, w.web, w.acme)
    assert 'group "low" -> group "high\\n"' in str(decision)


def test_a_scope_that_cannot_hold_the_model_gives_no_empty_yes(w):
    authz.grant(w.ann, "*", EVERYTHING, scope=w.web)
    assert not may(w.ann, "billing.delete_account", w.web)
    assert may(w.ann, "billing.delete_invoice", w.web)
