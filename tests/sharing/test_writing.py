"""Links and generic keys under the write guard, and behind each mixin."""

import pytest
from django.contrib import admin
from django.contrib.contenttypes.admin import GenericTabularInline
from django.core.exceptions import ValidationError
from django.db import transaction
from django.urls import path
from django.views import generic

from goiter_authz import authz
from goiter_authz.admin import AuthzInlineMixin
from goiter_authz.rest_framework import AuthzSerializerMixin
from tests.admin.doors import admin_url, formset_data, generic_view, guarded_admin, use_admins
from tests.helpers import client_for, refused_for, use_urls
from tests.rest_framework.harness import serializer_for, serve
from tests.sharing.models import Binder, Loan, Remark, Sheet, Topic
from tests.sharing.test_reading import type_of
from tests.zoo.models import Org, Shelf, Team


def test_a_new_row_needs_add_in_each_of_its_scopes(site, make_user):
    with refused_for(make_user("kim"), "add this"):
        Binder.objects.create()
    with refused_for(site.eve, "add this"):
        Binder.objects.create()  # it would lie only in ROOT
    with refused_for(site.eve, "add this"):
        Binder.objects.create().teams.add(site.red, site.far)
    with refused_for(site.eve, "add this"):
        Binder.objects.create(shelf=Shelf.objects.get(pk=far_shelf(site))).teams.add(site.red)
    with refused_for(site.eve, "keys are not known"):
        Binder.objects.bulk_create([Binder()], ignore_conflicts=True)

    authz.grant(site.eve, "add", Binder, scope=site.far)
    with authz.acting_as(site.eve):
        binder = Binder.objects.create()
        binder.name = "ours"
        binder.save()
        binder.teams.add(site.red, site.far)
        Sheet.objects.create(binder=binder)
    assert binder.author == site.eve and authz.can(site.gus, "view", binder)


def far_shelf(site):
    with authz.trusted():
        return Shelf.objects.create(team=site.far).pk


def test_the_owner_and_fields_of_a_new_row_are_judged_where_it_ends_up(site):
    with refused_for(site.eve, "who owns"):
        Binder.objects.create(author=site.gus).teams.add(site.red)
    with authz.acting_as(site.ann):
        Binder.objects.create(author=site.gus).teams.add(site.red)

    authz.deny(site.eve, "add", Binder, scope=site.red, fields=["name"])
    with refused_for(site.eve, "add this"):
        binder = Binder.objects.create()
        binder.teams.add(site.red)
        Binder.objects.filter(pk=binder.pk).update(name="late")
    with authz.acting_as(site.eve):
        Binder.objects.create().teams.add(site.red)


def test_a_new_row_cannot_carry_older_rows_into_another_tenant(site):
    sheet = Sheet.objects.create(binder=site.own)
    authz.grant(site.eve, "add", Binder, scope=site.far)
    with refused_for(site.eve, "another tenant"):
        binder = Binder.objects.create()
        binder.teams.add(site.red)
        Sheet.objects.filter(pk=sheet.pk).update(binder=binder)
        binder.teams.add(site.far)


SHARINGS = {
    "add": lambda site: site.own.teams.add(site.far),
    "from the far end": lambda site: site.far.binders.add(site.own),
    "own table": lambda site: Loan.objects.create(binder=site.own, org=site.globex),
    "update": lambda site: Binder.teams.through.objects.filter(binder=site.own).update(
        team=site.far
    ),
}


@pytest.mark.parametrize("share", SHARINGS.values(), ids=SHARINGS)
def test_sharing_needs_add_there_and_manage_access_here(site, share):
    with refused_for(site.ann, "destination"):
        share(site)
    with refused_for(site.gus, "change this"):
        share(site)
    for user in (site.ann, site.eve):
        authz.grant(user, "add", Binder, scope=site.globex)
    with refused_for(site.eve, "another tenant"):
        share(site)
    with authz.acting_as(site.ann):
        share(site)
    assert authz.can(site.gus, "view", site.own)


def test_a_move_within_a_tenant_is_an_ordinary_change(site):
    with authz.acting_as(site.eve):
        site.own.teams.set([site.blue])
        site.shared.teams.set([site.blue, site.far])
    with refused_for(site.eve, "another tenant"):
        site.shared.teams.remove(site.far)
    with refused_for(site.ann, "destination"):
        site.own.teams.clear()  # it would lie only in ROOT
    with authz.acting_as(site.ann):
        site.shared.teams.remove(site.blue)
    assert not authz.can(site.ann, "view", site.shared)


def test_no_link_is_removed_to_escape_a_deny(site):
    site.own.teams.add(site.blue)
    sheet = Sheet.objects.create(binder=site.own)
    authz.deny(site.eve, ["change", "delete"], Sheet, scope=site.red)
    with refused_for(site.eve, "lift a restriction"):
        site.own.teams.remove(site.red)
    for write in (sheet.save, Sheet.objects.all().delete):
        with refused_for(site.eve, "lift a restriction"):
            site.own.teams.remove(site.red)
            write()
            site.own.teams.add(site.red)
    with authz.acting_as(site.eve):
        site.own.teams.set([site.red], clear=True)


def test_a_link_that_is_rolled_back_excuses_no_removal(site):
    with refused_for(site.eve, "destination"):
        site.own.teams.clear()
        with transaction.atomic():
            site.own.teams.add(site.blue)
            transaction.set_rollback(True)


def test_no_link_leads_to_a_scope_that_is_made_later(site):
    authz.grant(site.eve, "add", Team, scope=site.globex)
    team = Team(org=site.globex)
    with refused_for(site.eve, "not stored"):
        site.own.teams.add(team.pk)
        team.save()


def test_links_go_with_a_deleted_end(site):
    with authz.acting_as(site.eve):
        site.red.delete()
        site.blue.delete()
    assert list(site.shared.teams.all()) == [site.far]
    site.shared.orgs.add(site.acme)
    with authz.acting_as(site.eve):
        site.shared.delete()


def test_rows_inside_a_shared_row(site):
    other = Team.objects.create(org=Org.objects.create(code="other"))
    authz.grant(site.eve, "add", Sheet, scope=other)
    with refused_for(site.eve, "two tenants", error=ValidationError):
        Sheet.objects.create(binder=site.shared, team=other)
    with authz.acting_as(site.eve):
        Sheet.objects.create(binder=site.shared, team=site.red)
    sheet = Sheet.objects.create(binder=site.own)
    sheet.binder = site.shared
    with refused_for(site.eve, "another tenant"):
        sheet.save()
    with authz.acting_as(site.ann):
        sheet.save()
    with refused_for(site.ann, "two tenants", error=ValidationError):
        site.shared.teams.remove(site.red)  # the first sheet would stay in both


def test_links_cannot_put_a_row_inside_itself(site):
    with authz.acting_as(site.eve):
        outer, inner = (Topic.objects.create(slug=slug) for slug in "ab")
        outer.binders.add(site.own)
        inner.broader.add(outer)
    with refused_for(site.ann, "inside itself", error=ValidationError):
        outer.broader.add(inner)


def test_changing_a_generic_key_is_a_move(site):
    with refused_for(site.eve, "add this"):
        Remark.objects.create(parent=site.far)
    with authz.acting_as(site.eve):
        Remark.objects.create(parent=site.red)
        Remark.objects.update(object_id=site.blue.pk)
    with refused_for(site.ann, "destination"):
        Remark.objects.update(object_id=site.far.pk)
    with refused_for(site.ann, "add this"):
        Remark.objects.update(content_type=type_of(Org))  # it would name no row
    for user in (site.ann, site.eve):
        authz.grant(user, "add", Remark, scope=site.far)
    with refused_for(site.eve, "another tenant"):
        Remark.objects.update(object_id=site.far.pk)
    with authz.acting_as(site.ann):
        Remark.objects.update(object_id=site.far.pk)


def test_a_new_row_does_not_adopt_what_named_an_old_one(site):
    key = site.blue.pk
    Remark.objects.create(parent=site.blue)
    site.blue.delete()
    with refused_for(site.gus, "manage access"):
        Team.objects.create(pk=key, org=site.globex)
    with authz.acting_as(site.gus):
        Team.objects.create(org=site.globex)


@pytest.fixture(params=["api", "view", "admin"])
def save(request, site, settings, client):
    """Saves a row through one of the mixins, as Eve, and says whether that was accepted."""

    def save(model, data, row=None):
        fields = list(data)
        if request.param == "api":
            serializer = serializer_for(model, fields, AuthzSerializerMixin)
            serve(settings, queryset=model.objects.all(), serializer_class=serializer)
            api = client_for(site.eve)
            response = api.patch(f"/x/{row.pk}/", data) if row else api.post("/x/", data)
            assert response.status_code in (200, 201, 400, 403)
            return response.status_code < 300
        if request.param == "view":
            base = generic.UpdateView if row else generic.CreateView
            view = generic_view(base, model=model, fields=fields)
            use_urls(settings, [path("", view), path("<pk>/", view)])
            url = f"/{row.pk}/" if row else "/"
        else:
            use_admins(settings, {model: guarded_admin(fields=fields)})
            url = admin_url(row, "change/") if row else admin_url(model, "add/")
        client.force_login(site.eve)
        return client.post(url, data).status_code == 302

    return save


def test_the_mixins_judge_links(site, save):
    red, blue, far = (str(team.pk) for team in (site.red, site.blue, site.far))
    assert save(Binder, {"teams": [blue]}, site.shared)
    assert set(site.shared.teams.all()) == {site.blue, site.far}  # the hidden link is kept
    assert save(Binder, {"teams": [blue]}, site.own)
    assert not save(Binder, {"teams": [red, far]})
    assert not save(Binder, {"teams": []})

    authz.grant(site.eve, "view", site.far)
    assert not save(Binder, {"teams": [red, far]})
    assert not save(Binder, {"teams": [blue]}, site.shared)
    assert Binder.objects.count() == 2
    authz.revoke(site.eve, "view", site.far)
    authz.grant(site.eve, "add", Binder, scope=site.far)
    assert not save(Binder, {"teams": [blue, far]}, site.own)
    assert save(Binder, {"teams": [red, far]})
    assert Binder.objects.in_scope(site.globex).filter(author=site.eve).count() == 1


def test_the_mixins_judge_generic_keys(site, save):
    def at(object_id):
        return {"content_type": type_of(Team).pk, "object_id": str(object_id)}

    assert not save(Remark, at(site.far.pk)) and not save(Remark, at("junk"))
    assert save(Remark, at(site.red.pk))
    remark = Remark.objects.get()
    assert not save(Remark, at(site.far.pk), remark)
    assert save(Remark, at(site.blue.pk), remark)


def test_inlines_of_links_and_of_generic_rows(site, settings, client):
    loans = type("Loans", (AuthzInlineMixin, admin.TabularInline), {"model": Loan})
    remarks = type("Remarks", (AuthzInlineMixin, GenericTabularInline), {"model": Remark})
    use_admins(settings, {Binder: guarded_admin(fields=["name"], inlines=[loans, remarks])})
    site.eve.user_permissions.set(type_of(Loan).permission_set.all())
    authz.grant(site.eve, "view", site.globex)
    client.force_login(site.eve)

    def add(org):
        data = formset_data("loan_set", {"org": org}, initial=0)
        data |= formset_data("sharing-remark-content_type-object_id", {"text": "hi"}, initial=0)
        return client.post(admin_url(Binder, "add/"), {"name": "new", **data}).status_code

    assert add("globex") != 302 and not Remark.objects.exists()
    assert add("acme") == 302
    assert Remark.objects.in_scope(site.acme).get().parent.name == "new"
