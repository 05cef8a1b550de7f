"""Views and actions that an application or an add-on brings to a guarded admin."""

import pytest
from django.contrib import admin
from django.core.files.uploadedfile import SimpleUploadedFile
from django.db import connection
from django.http import HttpResponse
from django.urls import include, path, re_path
from import_export.admin import ExportActionMixin, ImportMixin
from import_export.formats.base_formats import CSV
from import_export.resources import modelresource_factory
from polymorphic.admin import (
    PolymorphicChildModelAdmin,
    PolymorphicInlineSupportMixin,
    PolymorphicParentModelAdmin,
    StackedPolymorphicInline,
)
from simple_history.admin import SimpleHistoryAdmin

from goiter_authz import authz
from goiter_authz.admin import AuthzAdminMixin, AuthzInlineMixin
from tests.admin.doors import admin_url, allow, formset_data, guarded_admin, rows_of, use_admins
from tests.archive.models import Record
from tests.office.models import Bill, Board, Report, Seat, SecretBill, Team


class GuardedAdmin(AuthzAdminMixin, admin.ModelAdmin):
    pass


@pytest.fixture(params=["mixin first", "mixin last"])
def with_add_ons(request):
    def combine(*add_ons, **options):
        if request.param == "mixin first":
            return type("Admin", (AuthzAdminMixin, *add_ons, admin.ModelAdmin), options)
        return type("Admin", (*add_ons, GuardedAdmin), options)

    return combine


class OwnViews:
    def get_urls(self):
        def show(request, *args, **kwargs):
            (key,) = *args, *kwargs.values()
            return HttpResponse(Report.objects.get(pk=key).secret)

        def dump(request):
            return HttpResponse(" ".join(row.secret for row in self.get_queryset(request)))

        def wipe(request):
            return HttpResponse(str(Report.objects.update(secret="")))

        show, dump, wipe = map(self.admin_site.admin_view, (show, dump, wipe))
        return [
            path("a/<int:pk>/", show),
            path("b/", include([path("<report_id>/", show)])),
            re_path(r"^c/(\d+)/$", show),
            path("<key>/d/", show),
            path("dump/", dump),
            path("wipe/", wipe),
            *super().get_urls(),
        ]


@pytest.mark.parametrize("page", ["a/{}/", "b/{}/", "c/{}/", "{}/d/"])
def test_a_url_that_names_an_object_needs_all_of_it(office, client, settings, with_add_ons, page):
    use_admins(settings, {Report: with_add_ons(OwnViews)})
    far = Report.objects.create(team=office.far_team)
    url = admin_url(Report, page.format(office.report.pk))
    assert client.get(url).text == "s3cret"
    assert client.get(admin_url(Report, page.format(far.pk))).status_code == 404
    authz.deny(office.ann, "view", office.report, fields=["secret"])
    assert client.get(url).status_code == 404
    client.logout()
    assert "/login/" in client.get(url).url


def test_an_added_view_gets_whole_rows_and_its_writes_are_judged(
    office, client, settings, with_add_ons
):
    use_admins(settings, {Report: with_add_ons(OwnViews)})
    assert client.get(admin_url(Report, "dump/")).text == "s3cret"
    authz.deny(office.ann, "view", office.report, fields=["secret"])
    assert client.get(admin_url(Report, "dump/")).text == ""
    for send in (client.get, client.post):
        assert send(admin_url(Report, "wipe/")).status_code == 403
    assert Report.objects.get().secret == "s3cret"
    allow(office, "change")
    assert client.post(admin_url(Report, "wipe/")).text == "1"


def test_a_stock_page_may_write_its_own_side_effect_on_a_get(office, client, settings):
    def change_view(self, request, object_id):
        Report.objects.filter(pk=object_id).update(name="seen")
        return HttpResponse()

    use_admins(settings, {Report: guarded_admin(change_view=change_view)})
    url = admin_url(office.report, "change/")
    assert (client.post(url).status_code, client.get(url).status_code) == (403, 200)
    assert Report.objects.get().name == "seen"


def run_action(client, name, row, **data):
    return client.post(admin_url(type(row)), {"action": name, "_selected_action": [row.pk], **data})


@pytest.mark.parametrize("needs", ["view", "read", "change"])
def test_a_standard_action_stands_in_for_no_other(office, client, settings, needs):
    def purge(self, request, queryset):
        queryset.delete()

    use_admins(settings, {Report: guarded_admin(actions=[purge], authz_actions={"purge": needs})})
    allow(office, "change")
    run_action(client, "purge", office.report)
    assert Report.objects.exists()
    allow(office, "delete")
    run_action(client, "purge", office.report)
    assert not Report.objects.exists()


def test_an_own_action_writes_only_where_it_is_allowed(office, client, settings):
    def approve(self, request, queryset):
        Report.objects.update(name="approved")

    options = {"actions": [approve], "authz_actions": {"approve": "approve"}}
    use_admins(settings, {Report: guarded_admin(**options)})
    other = Report.objects.create(team=office.team)
    allow(office, "approve", office.report)
    authz.deny(office.ann, "view", office.report, fields=["secret"])
    run_action(client, "approve", office.report)
    assert not Report.objects.filter(name="approved").exists()
    allow(office, "approve", other)
    run_action(client, "approve", office.report)
    assert Report.objects.filter(name="approved").count() == 2


@pytest.mark.parametrize("declared", [{}, {"show": "change"}])
def test_an_action_prints_no_hidden_field(office, client, settings, declared):
    def show(self, request, queryset):
        return HttpResponse(queryset.get().secret)

    use_admins(settings, {Report: guarded_admin(actions=[show], authz_actions=declared)})
    allow(office, "change")
    assert run_action(client, "show", office.report).text == "s3cret"
    authz.deny(office.ann, "view", office.report, fields=["secret"])
    assert run_action(client, "show", office.report).status_code == 302


def test_an_edit_on_the_list_cannot_take_ownership(office, client, settings):
    use_admins(
        settings, {Team: guarded_admin(list_display=["name", "lead"], list_editable=["lead"])}
    )
    rows = formset_data("form", {"id": office.team.pk, "lead": office.ann.pk}, initial=1)
    for action, lead in ("change", None), ("manage_access", office.ann):
        allow(office, action)
        assert client.post(admin_url(Team), rows | {"_save": 1}).status_code == 302
        assert Team.objects.get(pk=office.team.pk).lead == lead


def test_an_inline_of_an_unregistered_model_cannot_take_ownership(office, client, settings):
    class Seats(AuthzInlineMixin, admin.TabularInline):
        model = Seat

    use_admins(settings, {Board: guarded_admin(fields=["name"], inlines=[Seats])})
    board = Board.objects.create(account=office.acme)
    rows = formset_data("seats", {"user": office.ann.pk}, initial=0)
    for action, status, seats in ("change", 200, 0), ("manage_access", 302, 1):
        allow(office, action)
        assert client.post(admin_url(board, "change/"), rows).status_code == status
        assert Seat.objects.count() == seats


def test_an_inline_is_judged_under_a_parent_that_lacks_the_mixin(office, client, settings):
    class Reports(AuthzInlineMixin, admin.TabularInline):
        model = Report
        fields = ["name"]

    class Teams(admin.ModelAdmin):
        fields = ["name"]
        inlines = [Reports]

        def has_change_permission(self, request, obj=None):
            return True

    use_admins(settings, {Team: Teams})
    authz.grant(office.ann, "add", Report, scope=office.far_team)
    url, rows = admin_url(office.team, "change/"), formset_data("reports", {"name": "x"}, initial=0)
    assert client.post(url, rows).status_code == 403
    allow(office, "add")
    assert client.post(url, rows).status_code == 302


# django-import-export


@pytest.fixture
def import_export(office, settings, with_add_ons, monkeypatch, tmp_path):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))  # a preview leaves its upload there
    settings.IMPORT_EXPORT_FORMATS = [CSV]
    columns = ["id", "name", "secret", "team", "team__name", "labels"]
    resource = modelresource_factory(Report, meta_options={"fields": columns})
    add_ons = ImportMixin, ExportActionMixin
    reports = with_add_ons(*add_ons, resource_classes=[resource], skip_export_form_from_action=True)
    use_admins(settings, {Report: reports, Board: with_add_ons(ImportMixin)})
    office.far_report = Report.objects.create(
        team=office.far_team, name="far-name", secret="far-key"
    )


def preview(client, text, model=Report):
    upload = SimpleUploadedFile("rows.csv", text.encode())
    return client.post(admin_url(model, "import/"), {"format": 0, "import_file": upload})


def confirm(client, page, model=Report):
    return client.post(admin_url(model, "process_import/"), page.context["confirm_form"].initial)


def test_an_import_neither_shows_nor_overwrites_a_hidden_row(office, client, import_export):
    allow(office, "*")
    before = rows_of(Report)
    page = preview(client, f"id,name,team\n{office.far_report.pk},taken,{office.team.pk}")
    assert (page.status_code, "far-" in page.text) == (403, False)

    page = preview(client, f"id,name\n{office.report.pk},renamed")
    assert "s3cret" in page.text
    assert rows_of(Report) == before
    assert confirm(client, page).status_code == 302
    assert Report.objects.get(name="renamed") == office.report

    page = preview(client, f"id,name\n{office.report.pk},again")
    authz.deny(office.ann, "view", office.report, fields=["secret"])
    assert confirm(client, page).status_code == 403
    assert preview(client, f"id,name\n{office.report.pk},again").status_code == 403
    assert not Report.objects.filter(name="again").exists()


def test_an_import_needs_add_and_change(office, client, import_export):
    files = f"id,name\n{office.report.pk},x", f"id,name,team\n,new,{office.team.pk}"
    assert [preview(client, text).status_code for text in files] == [403, 403]
    allow(office, ["add", "change"])
    assert [preview(client, text).status_code for text in files] == [200, 200]


def test_an_import_keeps_to_the_choices_of_a_form(office, client, import_export):
    allow(office, "*")
    for column, row in ("team", office.far_team), ("labels", office.hidden_label):
        page = preview(client, f"id,{column}\n{office.report.pk},{row.pk}")
        assert "confirm_form" not in page.context
        assert "far-team" not in page.text

    office.report.labels.add(office.hidden_label)
    authz.deny(office.ann, "view", office.team)
    page = preview(client, f"id,labels\n{office.report.pk},{office.label.pk}")
    assert "red-team" not in page.text
    confirm(client, page)
    assert office.report.labels.count() == 2


def test_a_dry_run_leaves_no_owner_behind(office, client, import_export):
    allow(office, "add")
    page = preview(client, f"id,name,account\n,new,{office.acme.pk}", Board)
    connection.check_constraints()
    assert not Board.editors.through.objects.exists()
    confirm(client, page, Board)
    assert list(Board.objects.get().editors.all()) == [office.ann]


@pytest.mark.parametrize("way", ["page", "action", "button"])
def test_an_export_holds_only_what_may_be_viewed(office, client, import_export, way):
    def export():
        if way == "action":
            return run_action(client, "export_admin_action", office.report, select_across=1).text
        if way == "button":
            data = {"team": office.team.pk, "secret": "s3cret", "_export-item": 1}
            return client.post(admin_url(office.report, "change/"), data).text
        columns = {f"reportresource_{name}": "on" for name in ("secret", "team__name")}
        return client.post(
            admin_url(Report, "export/"), {"format": 0, "resource": 0} | columns
        ).text

    allow(office, "change")
    text = export()
    assert ("s3cret" in text, "red-team" in text, "far-" in text) == (True, True, False)
    authz.deny(office.ann, "view", office.team)
    text = export()
    assert ("s3cret" in text, "red-team" in text) == (True, False)
    authz.deny(office.ann, "view", office.report, fields=["secret"])
    assert "s3cret" not in export()


# django-simple-history


@pytest.fixture
def record(office, settings, with_add_ons):
    use_admins(settings, {Record: with_add_ons(SimpleHistoryAdmin, fields=["title", "secret"])})
    record = Record.objects.create(project=office.web, title="first", secret="old-secret")
    record.title, record.secret = "second", "new-secret"
    record.save()
    return record


def history_urls(record):
    start = admin_url(record, "history/")
    return start, f"{start}{record.history.earliest().pk}/"


@pytest.mark.parametrize("change", ["deny a field", "deny the row", "delete"])
def test_history_needs_the_whole_row(office, client, record, change):
    urls = history_urls(record)
    allow(office, "*")
    assert ["old-secret" in client.get(url).text for url in urls] == [True, True]
    if change == "delete":
        record.delete()
    else:
        authz.deny(office.ann, "view", record, fields=["secret"] if "field" in change else ())
    before = rows_of(Record)
    for response in (*map(client.get, urls), client.post(urls[1], {"title": "back"})):
        assert response.status_code in (302, 403, 404)
        assert "-secret" not in response.text
    assert rows_of(Record) == before


def test_a_revert_needs_change_on_every_field(office, client, record):
    _list_url, url = history_urls(record)
    data = {"title": "first", "secret": "old-secret"}
    assert "may not save this" in client.post(url, data).text
    authz.grant(office.ann, "change", record, fields=["title"])
    assert "may not save this" in client.post(url, data).text
    assert Record.objects.get().secret == "new-secret"
    allow(office, "change")
    assert client.post(url, data).status_code == 302
    assert Record.objects.get().secret == "old-secret"


def test_history_names_no_hidden_row_and_a_revert_is_a_move(office, client, record):
    office.far.name = "far-project"
    office.far.save()
    moved = Record.objects.create(project=office.far, title="moved")
    moved.project = office.web
    moved.save()
    allow(office, "*")
    list_url, form_url = history_urls(moved)
    assert "far-project" not in client.get(list_url).text
    assert "may not save this" in client.post(form_url, {"title": "moved"}).text
    authz.grant(office.ann, "view", office.far)
    assert "far-project" in client.get(list_url).text


def test_a_reused_key_brings_no_history_with_it(office, client, record):
    gone = Record.objects.create(project=office.far, title="far-title")
    key, urls = gone.pk, history_urls(gone)
    gone.delete()
    Record.objects.create(pk=key, project=office.web, title="ours")
    text = client.get(urls[0]).text
    assert ("ours" in text, "far-title" in text) == (True, False)
    assert client.get(urls[1]).status_code == 404


# django-polymorphic


@pytest.fixture
def secret_bill(office, settings, with_add_ons):
    parent = with_add_ons(PolymorphicParentModelAdmin, child_models=[Bill, SecretBill])
    use_admins(settings, {Bill: parent, SecretBill: with_add_ons(PolymorphicChildModelAdmin)})
    return SecretBill.objects.create(team=office.team, name="secret-bill", secret="s3cret")


def test_the_parent_admin_hands_out_only_what_may_be_seen(office, client, secret_bill):
    url = admin_url(Bill(pk=secret_bill.pk), "change/")
    far = SecretBill.objects.create(team=office.far_team, name="far-bill")
    allow(office, "*")
    assert "s3cret" in client.get(url).text
    for page in ("change/", "history/", "delete/"):
        hidden, missing = (client.get(admin_url(Bill(pk=key), page)) for key in (far.pk, 999_999))
        assert hidden.status_code == missing.status_code == 302
    authz.deny(office.ann, "*", SecretBill, scope=office.acme, fields=["secret"])
    assert "s3cret" not in client.get(url).text
    assert (
        client.post(url, {"team": office.team.pk, "name": "new", "secret": "x"}).status_code == 302
    )
    assert SecretBill.objects.get(name="new").secret == "s3cret"


def test_a_refusal_in_the_child_admin_is_a_form_error(office, client, secret_bill):
    other_team = Team.objects.create(account=office.acme)
    url, data = admin_url(Bill(pk=secret_bill.pk), "change/"), {"team": other_team.pk}
    allow(office, "change")
    assert "may not save this" in client.post(url, data).text
    allow(office, "add")
    assert client.post(url, data).status_code == 302


def test_a_polymorphic_inline_guards_the_columns_of_each_child(
    office, client, settings, with_add_ons, secret_bill
):
    class SecretBills(StackedPolymorphicInline.Child):
        model = SecretBill
        readonly_fields = ["tags"]

        def tags(self, row):
            return str(Report.objects.get().labels.first()) if row.team.reports.exists() else ""

    class Bills(AuthzInlineMixin, StackedPolymorphicInline):
        model = Bill
        child_inlines = [SecretBills]

    teams = with_add_ons(PolymorphicInlineSupportMixin, fields=["name"], inlines=[Bills])
    use_admins(settings, {Team: teams})
    allow(office, "*")
    url = admin_url(office.team, "change/")
    office.report.labels.add(office.label)
    text = client.get(url).text
    assert ("s3cret" in text, "plain-tag" in text) == (True, True)
    office.report.labels.set([office.hidden_label])
    assert "unseen-tag" not in client.get(url).text

    authz.deny(office.ann, "change", secret_bill, fields=["secret"])
    row = {"id": secret_bill.pk, "bill_ptr": secret_bill.pk, "name": "new", "secret": "x"}
    assert client.post(url, formset_data("bills", row, initial=1)).status_code == 302
    assert SecretBill.objects.get(name="new").secret == "s3cret"
    authz.deny(office.ann, "view", SecretBill, scope=office.acme, fields=["secret"])
    assert "s3cret" not in client.get(url).text


def test_a_deny_on_a_child_model_holds_in_the_parent_admin(office, client, secret_bill):
    allow(office, "*")
    assert "secret-bill" in client.get(admin_url(Bill)).text
    authz.deny(office.ann, "*", SecretBill, scope=office.acme)
    client.post(admin_url(Bill(pk=secret_bill.pk), "delete/"), {"post": "yes"})
    run_action(client, "delete_selected", Bill(pk=secret_bill.pk), post="yes")
    assert SecretBill.objects.exists()
    assert "secret-bill" not in client.get(admin_url(Bill)).text
