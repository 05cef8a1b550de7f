"""What must hold alike in the admin and in generic views."""

import pytest
from django.contrib.auth import get_user_model
from django.contrib.auth.models import Group as AuthGroup
from django.urls import path
from django.views import generic

from example_project.billing.models import Account, Invoice, Project
from goiter_authz import authz
from goiter_authz.models import Group
from tests.admin.doors import admin_url, allow, generic_view, guarded_admin, rows_of, use_admins
from tests.helpers import use_urls
from tests.office.models import Bill, Board, Label, Report, SecretBill, Team, Voucher

OTHER_WRITES = {
    "update": lambda rows: rows.update(name="changed"),
    "delete": lambda rows: rows.delete(),
    "bulk_update": lambda rows: rows.bulk_update(list(rows), ["name"]),
    "bulk_create": lambda rows: rows.bulk_create([Report(team=rows.get().team)]),
    "many_to_many": lambda rows: rows.get().labels.add(Label.objects.get(name="plain-tag")),
}


@pytest.mark.parametrize("write", OTHER_WRITES)
def test_a_write_other_than_save_is_judged(office, door, write):
    other = Report.objects.create(team=office.team, name="other")
    door.open(Report, then=lambda row: OTHER_WRITES[write](Report.objects.filter(pk=other.pk)))
    allow(office, "change", office.report)
    before = rows_of(Report, Report.labels.through)
    assert not door.save(office.report, name="new")
    assert rows_of(Report, Report.labels.through) == before
    allow(office, "*")
    assert door.save(office.report, name="new")


def test_rows_from_bulk_create_get_their_owner(office, door):
    door.open(Voucher, ["code", "team"], lambda row: Voucher.objects.bulk_create([extra]))
    extra = Voucher(code="b", team=office.team)
    allow(office, "add")
    assert door.add(Voucher, code="a", team=office.team.pk)
    assert [row.holder for row in Voucher.objects.all()] == [office.ann] * 2


def test_a_side_effect_on_another_model_is_the_applications_own(office, door):
    door.open(Report, then=lambda row: Label.objects.update(name="touched"))
    allow(office, "change", office.report)
    assert door.save(office.report, name="new")
    assert Label.objects.filter(name="touched").count() == 2


def test_a_delete_does_not_cascade_past_a_deny(office, door):
    door.open(Project)
    allow(office, "delete")
    authz.deny(office.ann, "delete", office.web_bill)
    assert not door.delete(office.web)
    assert Invoice.objects.count() == 3
    assert door.delete(office.app)


def test_becoming_the_owner_through_another_model_needs_manage_access(office, door):
    door.open(Team, ["lead"])
    allow(office, "change", office.team)
    assert not door.save(office.team, lead=office.ann.pk)
    assert Team.objects.get(pk=office.team.pk).lead is None
    allow(office, "manage_access")
    assert door.save(office.team, lead=office.ann.pk)


def test_joining_the_owners_of_a_row_needs_manage_access(office, door):
    board = Board.objects.create(account=office.acme)
    door.open(Board, ["editors"])
    allow(office, "change")
    assert not door.save(board, editors=[office.ann.pk])
    assert not board.editors.exists()
    allow(office, "manage_access")
    assert door.save(board, editors=[office.ann.pk])


def test_a_move_to_another_tenant_needs_manage_access(office, door):
    door.open(Project, ["account"])
    allow(office, "change", office.web)
    authz.deny(office.ann, "view", Invoice, scope=office.acme)
    authz.grant(office.ann, "*", authz.EVERYTHING, scope=office.globex)
    assert not door.save(office.web, account=office.globex.pk)
    assert not authz.can(office.ann, "view", office.web_bill)
    allow(office, "manage_access")
    assert door.save(office.web, account=office.globex.pk)


def test_a_move_out_from_under_a_deny_is_refused(office, door):
    door.open(Invoice, ["project"])
    allow(office, "*")
    authz.deny(office.ann, "change", Invoice, scope=office.web, fields=["amount"])
    assert not door.save(office.web_bill, project=office.app.pk)
    authz.deny(office.ann, "view", Invoice, scope=office.web, fields=["amount"])
    assert not door.save(office.web_bill, project=office.app.pk)
    assert office.web.invoices.count() == 1
    assert door.save(office.app_bill, project=office.web.pk)


def test_a_delete_that_lifts_a_deny_is_refused(office, door):
    guarded, plain = (Project.objects.create(account=office.acme, name=name) for name in "ab")
    Group.objects.of(guarded).add(office.ann)
    authz.deny(Group.objects.of(guarded), "view", Invoice, scope=authz.ROOT)
    door.open(Project)
    allow(office, "delete")
    assert not door.delete(guarded)
    assert not authz.can(office.ann, "view", office.web_bill)
    assert door.delete(plain)


def test_a_changed_key_neither_overwrites_a_row_nor_sheds_a_deny(office, door):
    voucher = Voucher.objects.create(code="a", team=office.team)
    Voucher.objects.create(code="far", team=office.far_team)
    door.open(Voucher, ["code", "name"])
    allow(office, "*")
    authz.deny(office.ann, "delete", voucher)
    before = rows_of(Voucher)
    assert not door.save(voucher, code="far")
    assert not door.save(voucher, code="free")
    assert rows_of(Voucher) == before
    assert door.save(voucher, code="a", name="new")


def test_hidden_members_are_left_out_and_kept(office, door):
    office.report.labels.add(office.label, office.hidden_label)
    door.open(Report, ["labels"])
    allow(office, "change")
    page = door.page(office.report, "change/").text
    assert ("plain-tag" in page, "unseen-tag" in page) == (True, False)
    assert door.save(office.report)
    assert list(office.report.labels.all()) == [office.hidden_label]
    assert door.save(office.report, labels=[office.label.pk])
    assert office.report.labels.count() == 2


def test_a_hidden_row_cannot_be_made_a_member(office, door):
    door.open(Report, ["labels"])
    allow(office, "change")
    assert not door.save(office.report, labels=[office.hidden_label.pk])
    assert door.save(office.report, labels=[office.label.pk])


def test_a_hidden_current_value_is_kept_without_being_named(office, door):
    door.open(Report, ["name", "team"])
    allow(office, "change")
    assert "red-team" in door.page(office.report, "change/").text
    authz.deny(office.ann, "view", office.team)
    allow(office, "add")
    page = door.page(office.report, "change/").text
    assert "red-team" not in page + door.page(Report, "add/").text
    assert f'value="{office.team.pk}" selected' in page
    assert door.save(office.report, name="new", team=office.team.pk)


@pytest.mark.skipif(not hasattr(get_user_model(), "groups"), reason="about auth groups")
def test_the_table_behind_a_many_to_many_field_is_watched(office, door, example_settings):
    admins = AuthGroup.objects.create(name="admins")
    door.open(get_user_model(), ["groups"])
    authz.grant(office.ann, ["view", "change"], office.ann, scope=authz.ROOT)
    assert not door.save(office.ann, groups=[admins.pk])
    assert not office.ann.groups.exists()
    authz.grant(office.ann, "manage_access", authz.EVERYTHING, scope=authz.ROOT)
    assert door.save(office.ann, groups=[admins.pk])


def test_a_deny_on_a_child_model_holds_for_its_parent(office, door):
    plain = Bill.objects.create(team=office.team, name="plain-bill")
    secret = SecretBill.objects.create(team=office.team, name="secret-bill")
    door.open(Bill)
    allow(office, "*", Bill)
    authz.deny(office.ann, "*", SecretBill, scope=office.acme)
    page = door.page(Bill).text
    assert ("plain-bill" in page, "secret-bill" in page) == (True, False)
    assert not door.delete(Bill(pk=secret.pk))
    assert SecretBill.objects.exists()
    assert door.delete(plain)


def test_a_sign_up_rule_lets_no_stranger_into_a_tenant(office, client, settings):
    settings.GOITER_AUTHZ = {"SCOPE_URL_KWARGS": {"account": "billing.Account"}}
    use_urls(settings, [path("<account>/", generic_view(generic.ListView, model=Project))])
    authz.grant(authz.AUTHENTICATED, "add", Account, scope=authz.ROOT)
    assert client.get(f"/{office.globex.pk}/").status_code == 404
    assert client.get(f"/{office.acme.pk}/").status_code == 200


def test_a_sign_up_rule_opens_no_tenant_in_the_admin(office, client, settings):
    settings.GOITER_AUTHZ = {"SCOPE_RESOLVERS": ["tests.views.test_both_doors.scope_in_header"]}
    use_admins(settings, {Project: guarded_admin()})
    authz.grant(authz.AUTHENTICATED, "add", Account, scope=authz.ROOT)
    for account, status in (office.globex, 404), (office.acme, 200):
        assert (
            client.get(admin_url(Project), headers={"account": account.name}).status_code == status
        )


def scope_in_header(request):
    return Account.objects.get(name=request.headers["account"])
