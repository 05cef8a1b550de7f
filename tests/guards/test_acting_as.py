"""acting_as() judges every kind of ORM write, and refuses what it cannot judge."""

import asyncio
from contextlib import suppress
from datetime import timedelta
from decimal import Decimal

import pytest
from asgiref.sync import async_to_sync, sync_to_async
from django.contrib.auth.models import AnonymousUser
from django.core.exceptions import ImproperlyConfigured, ValidationError
from django.db import connection, transaction
from django.db.models import F
from django.db.models.sql import Query, compiler
from django.test.utils import CaptureQueriesContext
from django.utils import timezone

from example_project.billing.models import Account, Folder, Invoice, Note, Project
from goiter_authz import authz
from goiter_authz.models import AuditEntry, Group
from goiter_authz.signals import access_denied
from tests.helpers import only_on, refused_for
from tests.office.models import Board, Label, Order, Report, SecretBill, Voucher
from tests.zoo.models import Doc, Draft, Org, Tag
from tests.zoo.models import Team as ZooTeam


def invoices_of(project):
    return Invoice.objects.filter(project=project)


def save_changed(project):
    invoice = invoices_of(project).get()
    invoice.number = "new"
    invoice.save()


def save_one_field(project):
    invoice = invoices_of(project).get()
    invoice.number = "new"
    invoice.save(update_fields=["number"])


def save_by_key(project):
    Invoice(pk=invoices_of(project).get().pk, project=project, number="new").save()


def bulk_update(project):
    invoice = invoices_of(project).get()
    invoice.number = "new"
    Invoice.objects.bulk_update([invoice], ["number"])


WRITES = {
    "save": ("change", save_changed),
    "save one field": ("change", save_one_field),
    "save by key": ("change", save_by_key),
    "update": ("change", lambda project: invoices_of(project).update(number="new")),
    "update over a join": (
        "change",
        lambda project: Invoice.objects.filter(project__name=project.name).update(number="new"),
    ),
    "update_or_create": (
        "change",
        lambda project: Invoice.objects.update_or_create(
            project=project, defaults={"number": "new"}
        ),
    ),
    "bulk_update": ("change", bulk_update),
    "create": ("add", lambda project: project.invoices.create(number="new")),
    "bulk_create": (
        "add",
        lambda project: Invoice.objects.bulk_create([Invoice(project=project, number="new")]),
    ),
    "delete": ("delete", lambda project: invoices_of(project).get().delete()),
    "delete a queryset": ("delete", lambda project: invoices_of(project).delete()),
}


@pytest.mark.parametrize(("action", "write"), WRITES.values(), ids=WRITES)
def test_each_kind_of_write_needs_its_action_in_its_tenant(world, action, write):
    others = {"view", "add", "change", "delete"} - {action}
    authz.grant(world.ann, action, Invoice, scope=world.acme)
    authz.grant(world.ann, sorted(others), Invoice, scope=world.globex)

    with refused_for(world.ann, action, "invoice"):
        write(world.far)
    with authz.acting_as(world.ann):
        write(world.web)

    numbers = set(invoices_of(world.web).values_list("number", flat=True))
    assert numbers == {"change": {"new"}, "add": {"web-1", "new"}, "delete": set()}[action]


def test_one_forbidden_row_refuses_a_bulk_write_and_undoes_the_block(world):
    authz.grant(world.ann, "*", Invoice, scope=world.acme)
    with refused_for(world.ann):
        world.web.invoices.create(number="first")
        Invoice.objects.update(amount=F("amount") + 1)


def test_a_caught_refusal_still_undoes_the_block(world):
    authz.grant(world.ann, "*", Invoice, scope=world.acme)
    with refused_for(world.ann):
        save_changed(world.web)
        with suppress(authz.AccessDenied), transaction.atomic():
            save_changed(world.far)
    with refused_for(world.ann):
        with suppress(authz.AccessDenied):
            save_changed(world.far)
        save_changed(world.web)


def test_an_inner_block_can_be_refused_by_itself(world):
    authz.grant(world.ann, "*", Invoice, scope=world.acme)
    with authz.acting_as(world.ann):
        with pytest.raises(authz.AccessDenied), authz.acting_as(world.ann):
            save_changed(world.far)
        save_changed(world.web)
    assert [invoice.project for invoice in Invoice.objects.filter(number="new")] == [world.web]


def test_trusted_writes_are_not_judged_and_get_no_owner(world):
    with authz.acting_as(world.ann), authz.trusted():
        save_changed(world.far)
        world.app_bill.delete()
        assert world.web.invoices.create(number="ledger").created_by is None
    assert invoices_of(world.far).get().number == "new"
    assert not invoices_of(world.app).exists()

    with refused_for(world.ann):
        with authz.trusted():
            world.web.invoices.create(number="undone too")
        save_changed(world.far)
    with authz.trusted(), refused_for(world.ann):
        save_changed(world.far)


def test_nothing_is_judged_after_the_block_or_for_unregistered_models(world):
    with authz.acting_as(world.ann):
        Tag.objects.create(name="free")
    assert "compiler" not in vars(connection.ops)
    save_changed(world.far)
    assert Tag.objects.count() == Invoice.objects.filter(number="new").count() == 1


def test_anonymous_inactive_and_superusers(world, make_user):
    inactive = make_user("gone", is_active=False)
    authz.grant(inactive, "*", Invoice, scope=world.acme)
    for accessor in AnonymousUser(), inactive:
        with refused_for(accessor):
            save_changed(world.web)
    root = make_user("root", is_superuser=True)
    with authz.acting_as(root):
        assert world.far.invoices.create(number="2").created_by == root
        world.globex.delete()
    with pytest.raises(TypeError), authz.acting_as(None):
        pass


def test_fields_are_judged_by_what_changes(office):
    authz.grant(office.ann, "change", Report, scope=office.acme, fields=["name"])
    report = office.red_report
    report.name = "renamed"
    with authz.acting_as(office.ann):
        report.save()  # it writes every column, and updated_at changes by itself
    assert Report.objects.get(pk=report.pk).name == "renamed"

    report.secret = "mine"
    with refused_for(office.ann, "fields"):
        report.save()
    with refused_for(office.ann):  # even the value that it has, or one could guess it
        Report.objects.filter(pk=report.pk).update(secret="")


def test_a_new_row_needs_add_on_the_fields_that_are_filled_in(world):
    authz.grant(world.ann, "add", Invoice, scope=world.acme, fields=["project", "number"])
    with authz.acting_as(world.ann):
        world.web.invoices.create(number="plain")
    with refused_for(world.ann):
        world.web.invoices.create(number="dear", margin=Decimal(5))


def test_a_creator_may_finish_a_new_row_but_only_with_the_fields_of_add(office):
    label = Label.objects.create(account=office.acme)
    authz.grant(office.ann, "add", Report, scope=office.acme, fields=["team", "name", "labels"])
    with authz.acting_as(office.ann):
        report = Report.objects.create(team=office.red)
        report.name = "second thoughts"
        report.save()
        report.labels.add(label)
    with refused_for(office.ann):
        report = Report.objects.create(team=office.red)
        Report.objects.filter(pk=report.pk).update(secret="smuggled")


@pytest.mark.parametrize(
    "write",
    [
        lambda report, old, new: report.labels.add(new),
        lambda report, old, new: report.labels.remove(old),
        lambda report, old, new: report.labels.clear(),
        lambda report, old, new: new.reports.add(report),
        lambda report, old, new: Report.labels.through.objects.create(report=report, label=new),
        lambda report, old, new: Report.labels.through.objects.update(label=new),
    ],
)
def test_a_many_to_many_change_is_a_change_of_its_field(office, write):
    old, new = (Label.objects.create(account=office.acme) for _ in range(2))
    report = office.red_report
    report.labels.add(old)
    authz.grant(office.ann, "change", report, fields=["name"])
    authz.grant(office.bob, "change", report, fields=["labels"])
    with refused_for(office.ann):
        write(report, old, new)
    with authz.acting_as(office.bob):
        write(report, old, new)
    assert list(report.labels.all()) != [old]


def test_a_child_is_judged_as_a_child_in_its_parents_table_too(office):
    bill = SecretBill.objects.create(team=office.red, name="draft")
    is_draft = [{"equal": {"resource::name": ["draft"]}}]
    authz.grant(office.ann, "change", SecretBill, scope=office.acme, conditions=is_draft)
    bill.name, bill.secret = "sent", "both tables"
    with refused_for(office.bob):
        bill.save()
    with refused_for(office.bob):
        SecretBill.objects.update(name="only the parent's table")
    with authz.acting_as(office.ann):
        bill.save()
    assert SecretBill.objects.get().secret == "both tables"


def test_a_proxy_is_its_model(world):
    doc = Doc.objects.create(team=ZooTeam.objects.create(org=Org.objects.create(code="o")))
    with refused_for(world.ann):
        Draft.objects.update(title="by proxy")
    with refused_for(world.ann):
        Draft.objects.all().delete()
    authz.grant(world.ann, "delete", doc)
    with authz.acting_as(world.ann):
        Draft.objects.all().delete()
    assert not Doc.objects.exists()


@pytest.mark.parametrize("count", [1, 3])
def test_a_new_row_gets_its_owner_and_its_group_however_it_is_inserted(world, count):
    authz.grant(world.ann, "add", authz.EVERYTHING, scope=world.acme)
    with authz.use_scope(world.web), authz.acting_as(world.ann):
        Invoice.objects.bulk_create(Invoice(project=world.web, number="new") for _ in range(count))
        Note.objects.bulk_create(Note() for _ in range(count))
        Board.objects.bulk_create(Board(account=world.acme) for _ in range(count))
    assert Invoice.objects.filter(created_by=world.ann).count() == count
    assert Group.objects.of(world.web).members(Note).filter(author=world.ann).count() == count
    assert Board.objects.filter(editors=world.ann).count() == count


def test_a_tree_is_written_and_renumbered(world):
    other = Folder.objects.create(project=world.far, name="other")
    authz.grant(world.ann, "*", Folder, scope=world.acme)
    with authz.acting_as(world.ann):
        top, child = (Folder.objects.create(project=world.web, name=name) for name in "ab")
        child.move_to(top)
        Folder.objects.rebuild()
    assert list(Folder.objects.get(name="a").get_descendants()) == [child]
    with refused_for(world.ann, "inside itself", error=ValidationError):
        Folder.objects.filter(pk=top.pk).update(parent=child)
    with refused_for(world.ann):
        Folder.objects.get(pk=child.pk).move_to(other)


def test_a_row_may_not_lie_in_two_tenants(world, make_user):
    far_folder = Folder.objects.create(project=world.far, name="far")
    root = make_user("root", is_superuser=True)
    with refused_for(root, "two tenants", error=ValidationError):
        invoices_of(world.web).update(folder=far_folder)
    with refused_for(root, "two tenants", error=ValidationError):
        Invoice.objects.bulk_create([Invoice(project=world.web, folder=far_folder)])


def test_a_cascade_needs_no_allow_but_is_stopped_by_a_deny(world):
    authz.grant(world.ann, "delete", Project, scope=world.acme)
    authz.deny(world.ann, "delete", Invoice, scope=world.web)
    for doomed in world.web, Project.objects.filter(account=world.acme):
        with refused_for(world.ann, "delete", "invoice"):
            doomed.delete()
    with authz.acting_as(world.ann):
        world.app.delete()
    assert not Invoice.objects.filter(number="app-1").exists()


def test_set_null_needs_no_change(world):
    folder = Folder.objects.create(project=world.web, name="old")
    invoices_of(world.web).update(folder=folder)
    authz.grant(world.ann, "delete", folder)
    with authz.acting_as(world.ann):
        folder.delete()
    assert invoices_of(world.web).get().folder is None


def test_deleting_an_unregistered_row_needs_delete_on_what_cascades(office):
    order = Order.objects.create(team=office.red)
    authz.grant(office.bob, "delete", order.lines.create())
    with refused_for(office.ann):
        Order.objects.all().delete()
    with authz.acting_as(office.bob):
        order.delete()
    assert not Order.objects.exists()


def upsert(voucher):
    unique = ["code"] if connection.features.supports_update_conflicts_with_target else None
    Voucher.objects.bulk_create(
        [Voucher(code=voucher.code, team=voucher.team, name="overwritten")],
        update_conflicts=True,
        update_fields=["name"],
        unique_fields=unique,
    )


def save_under_another_key(voucher):
    voucher.code = "other"
    voucher.save()


@pytest.mark.parametrize(
    "write",
    [
        upsert,
        save_under_another_key,
        lambda voucher: Voucher.objects.update(code="other"),
        lambda voucher: Voucher.objects.all()._raw_delete("default"),
        lambda voucher: Board.objects.bulk_create(
            [Board(account=voucher.team.account)], ignore_conflicts=True
        ),
    ],
)
def test_what_cannot_be_judged_is_refused_and_points_to_trusted(office, write):
    voucher = Voucher.objects.create(code="v", team=office.red)
    authz.grant(office.ann, "*", authz.EVERYTHING, scope=office.acme)
    with refused_for(office.ann, "authz.trusted()"):
        write(voucher)
    with authz.acting_as(office.ann), authz.trusted():
        write(voucher)


def test_a_skipped_insert_gives_no_rights_over_the_row_that_has_its_key(office):
    Voucher.objects.create(code="theirs", team=office.far_team)
    authz.grant(office.ann, "add", Voucher, scope=office.acme)
    with refused_for(office.ann):
        Voucher.objects.bulk_create(
            [Voucher(code="theirs", team=office.red)], ignore_conflicts=True
        )
        Voucher.objects.filter(code="theirs").delete()


def test_nothing_is_written_if_django_stops_calling_the_hook(world, monkeypatch):
    def get_compiler(self, using=None, connection=connection, elide_empty=True):
        return getattr(compiler, self.compiler)(self, connection, using, elide_empty)

    monkeypatch.setattr(Query, "get_compiler", get_compiler)
    with pytest.raises(ImproperlyConfigured, match="cannot check"), authz.acting_as(world.ann):
        save_changed(world.far)
    assert invoices_of(world.far).get().number == "far-1"


def test_a_save_in_another_thread_is_refused(world):
    def save_in_thread():
        world.far_bill.save()

    async def hop():
        await asyncio.to_thread(save_in_thread)

    with refused_for(world.ann, "another thread"):
        async_to_sync(hop)()


def test_async_code_is_judged_through_sync_to_async(world):
    with refused_for(world.ann, "change"):
        async_to_sync(world.far_bill.asave)()

    def rename():
        with authz.acting_as(world.ann):
            save_changed(world.web)

    authz.grant(world.ann, "change", world.web_bill)
    async_to_sync(sync_to_async(rename))()
    assert invoices_of(world.web).get().number == "new"


def test_a_refusal_is_announced_and_the_audit_names_the_user(world):
    heard = []

    def receiver(accessor, action, target, **kwargs):
        heard.append((accessor, action, target))

    access_denied.connect(receiver)
    with refused_for(world.ann):
        save_changed(world.far)
    assert heard == [(world.ann, "change", world.far_bill)]

    authz.grant(authz.AUTHENTICATED, "add", Account, scope=authz.ROOT)
    with authz.acting_as(world.ann):
        account = Account.objects.create(name="Initech")
        authz.grant(world.ann, ["*", "manage_access"], authz.EVERYTHING, scope=account)
    assert AuditEntry.objects.latest("pk").actor == "ann"


@pytest.mark.parametrize("kind", ["bulk_create", "update", "move", "bulk_update", "delete"])
def test_a_bulk_write_takes_a_fixed_number_of_queries(world, kind):
    in_acme = [{"equal": {"resource::project::account::name": ["Acme"]}}]
    authz.grant(world.ann, "*", Invoice, scope=world.acme, conditions=in_acme)
    authz.deny(world.ann, "approve", Invoice, scope=world.acme)

    def count_queries(size):
        projects = [Project.objects.create(account=world.acme) for _ in range(size)]
        invoices = [Invoice(project=project) for project in projects]
        if kind != "bulk_create":
            Invoice.objects.bulk_create(invoices)
        rows = Invoice.objects.filter(project__in=projects)
        with CaptureQueriesContext(connection) as queries, authz.acting_as(world.ann):
            {
                "bulk_create": lambda: Invoice.objects.bulk_create(invoices),
                "update": lambda: rows.update(number="new"),
                "move": lambda: rows.update(project=world.app),
                "bulk_update": lambda: Invoice.objects.bulk_update(invoices, ["project", "number"]),
                "delete": rows.delete,
            }[kind]()
        return len(queries)

    count_queries(2)  # content types are cached from here on
    assert count_queries(3) == count_queries(40)


@only_on("mysql")
def test_a_key_in_another_spelling_is_the_stored_row(office):
    Voucher.objects.create(code="theirs", team=office.far_team)
    authz.grant(office.ann, "*", authz.EVERYTHING, scope=office.acme)
    with refused_for(office.ann):
        Voucher(code="THEIRS", team=office.red).save()
    with refused_for(office.ann):
        Voucher(code="THEIRS", team=office.red).delete()


def test_only_the_present_time_is_free_in_an_auto_now_field(office):
    authz.grant(office.ann, "change", office.red_report, fields=["name"])
    reports = Report.objects.filter(pk=office.red_report.pk)
    with authz.acting_as(office.ann):
        reports.update(name="new", updated_at=timezone.now())
    with pytest.raises(authz.AccessDenied), authz.acting_as(office.ann):
        reports.update(updated_at=timezone.now() - timedelta(days=1))


def test_a_trusted_row_that_reuses_a_key_is_not_hers(office):
    authz.grant(office.ann, "add", Board, scope=office.acme)
    with authz.acting_as(office.ann):
        with transaction.atomic():
            key = Board.objects.create(account=office.acme).pk
            transaction.set_rollback(True)
        with authz.trusted():
            theirs = Board.objects.create(pk=key, account=office.globex)
        hers = Board.objects.create(account=office.acme)
    assert (theirs.editors.count(), hers.editors.count()) == (0, 1)


def test_each_inner_block_is_judged_by_the_row_as_it_finds_it(office):
    is_draft = [{"equal": {"resource::status": ["draft"]}}]
    authz.grant(office.ann, "change", Invoice, scope=office.acme, conditions=is_draft)
    with authz.acting_as(office.ann):
        with authz.acting_as(office.ann):
            invoices_of(office.web).update(status="paid")
        with pytest.raises(authz.AccessDenied), authz.acting_as(office.ann):
            invoices_of(office.web).update(amount=5)
    assert invoices_of(office.web).get().status == "paid"
