"""Where links and generic keys put a row, and what a shared row does not open."""

import uuid

import pytest
from django.contrib.contenttypes.models import ContentType
from django.core.management import CommandError
from django.db import connection
from django.db.models import QuerySet
from django.test.utils import CaptureQueriesContext

from goiter_authz import authz
from goiter_authz._core.registry import notify_registry_changed
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._policy_editor.visibility import managed_policy_rows
from goiter_authz.models import Group, RoleAccess
from tests.checks.test_system_checks import found
from tests.helpers import manage, may, refused
from tests.sharing.models import Binder, Card, Flyer, Pin, Remark, Sheet, Star, ThinBinder, Topic
from tests.tenancy.test_entering import entered
from tests.zoo.models import Doc, Org, Shelf, Team


def type_of(model):
    return ContentType.objects.get_for_model(model, for_concrete_model=False)


def test_a_shared_row_is_under_the_rules_of_each_tenant(site):
    sheet = Sheet.objects.create(binder=site.shared)
    assert may(site.ann, "view", sheet) and may(site.gus, "view", sheet)
    assert not may(site.gus, "view", site.own)
    assert list(Binder.objects.for_user(site.ann).order_by("pk")) == [site.own, site.shared]
    with authz.use_scope(site.globex):
        assert list(Binder.scoped.all()) == [site.shared]
    path = authz.explain(site.gus, "view", sheet).scope_path
    assert path == (sheet, site.shared, site.far, site.globex)

    authz.deny(site.ann, "view", Binder, scope=site.globex)
    assert not may(site.ann, "view", site.shared) and may(site.ann, "view", site.own)
    assert not authz.can(site.ann, "view", Binder, scope=site.acme)
    assert authz.can(site.ann, "view", Binder, scope=site.blue)


def test_add_on_unsaved_rows(site):
    assert not authz.can(site.eve, "add", Binder())
    assert authz.can(site.eve, "add", Binder(), scope=site.red)
    assert not authz.can(site.eve, "add", Binder(), scope=site.far)
    remarks = [Remark(parent=parent) for parent in (site.red, site.shared, site.far)]
    remarks.append(Remark(content_type=type_of(Team), object_id=site.red.pk.hex))
    remarks.append(Remark(content_type=type_of(Binder), object_id=f"0{site.own.pk}"))
    assert authz.can_each(site.eve, "add", remarks) == [True, True, False, True, False]


def test_junk_in_an_object_id_neither_raises_nor_matches(site):
    team = Team.objects.create(pk=uuid.UUID("abcdef00-0000-4000-8000-00000000000a"), org=site.acme)
    number, text = site.own.pk, str(team.pk)
    junk = {
        Binder: [f"0{number}", f"+{number}", f"{number} ", f"{number}\n", f"{number}.0", "9" * 19],
        Team: [text.upper(), f"{{{text}}}", text.replace("-", "", 1), f"{text} ", f"{text}\n"],
        Org: ["ACME", "acme ", "acmé"],
    }
    junk[Team].append("ffffffff-ffff-ffff-1fff-ffffffffffff")  # MariaDB's type refuses some UUIDs
    bad = [
        Remark.objects.create(content_type=type_of(model), object_id=object_id)
        for model, object_ids in junk.items()
        for object_id in (*object_ids, "", "x'%s", "9" * 40)
    ]
    sound = [(Binder, number), (ThinBinder, number), (Team, text), (Team, team.pk.hex)]
    good = [
        Remark.objects.create(content_type=type_of(model), object_id=object_id)
        for model, object_id in (*sound, (Org, "acme"))
    ]
    assert authz.can_each(site.eve, "view", bad + good) == [False] * len(bad) + [True] * len(good)
    assert set(Remark.objects.for_user(site.eve)) == set(good)
    assert Remark.objects.for_user(site.eve).update(text="seen") == len(good)
    authz.grant(site.gus, "view", bad, scope=authz.ROOT)
    # Past the validation, so that the list has to follow each of those keys up to a rule's scope.
    QuerySet(RoleAccess).filter(scope_type=None).update(scope_type=type_of(Org), scope_id="acme")
    assert Remark.objects.for_user(site.gus).update(text="seen") == 0

    with pytest.raises(CommandError) as error:
        manage("verify")
    assert str(error.value).count("names no row") == len(bad)


def test_integer_and_uuid_columns_beside_text_keys(site):
    name = uuid.uuid4()
    orgs = [Org.objects.create(code=code) for code in ("7", "07", str(name))]
    pin = Pin.objects.create(content_type=type_of(Org), object_id=7)
    star = Star.objects.create(slug="s", content_type=type_of(Org), object_id=name)
    assert [list(Pin.objects.in_scope(org)) for org in orgs] == [[pin], [], []]
    assert [list(Star.objects.in_scope(org)) for org in orgs] == [[], [], [star]]
    assert Pin.objects.in_scope(site.acme).update(object_id=1) == 0
    authz.grant(site.eve, "view", authz.EVERYTHING, scope=orgs[1])
    assert not may(site.eve, "view", pin)
    authz.grant(site.eve, "view", authz.EVERYTHING, scope=orgs[0])
    authz.grant(site.eve, "view", authz.EVERYTHING, scope=orgs[2])
    assert may(site.eve, "view", pin) and may(site.eve, "view", star)


def test_the_scopes_of_a_child_model_count_for_its_parent(site):
    flyer = Flyer.objects.create(parent=site.globex)
    card = Card.objects.get()
    assert may(site.gus, "view", card) and not may(site.ann, "view", card)
    flyer.teams.add(site.red)
    assert may(site.ann, "view", card)


def test_a_check_makes_two_queries_and_sees_new_links(site, django_assert_num_queries):
    remark = Remark.objects.create(parent=site.own)
    for row in (site.own, remark):
        authz.can(site.gus, "view", row)  # reads the content types
        with django_assert_num_queries(2):
            assert not authz.can(site.gus, "view", row)
    with authz.cached():
        authz.prefetch(site.gus, [site.own, remark])
        with django_assert_num_queries(0):
            assert not authz.can(site.gus, "view", remark)
        site.own.orgs.add(site.globex)
        assert authz.can(site.gus, "view", remark)
        site.own.orgs.clear()
        assert not authz.can(site.gus, "view", remark)
        Remark.objects.update(object_id=site.shared.pk)
        assert authz.can(site.gus, "view", remark)


def test_a_bulk_link_takes_a_fixed_number_of_queries(site):
    counts = []
    for size in (2, 2, 6):
        binders = [Binder.objects.create() for _ in range(size)]
        site.red.binders.add(*binders)
        with CaptureQueriesContext(connection) as queries, authz.acting_as(site.eve):
            site.blue.binders.add(*binders)
        counts.append(len(queries))
    assert counts[1] == counts[2]


def test_a_rule_on_a_shared_row_needs_a_scope(site, make_user):
    kim = make_user("kim")
    assert authz.grant(kim, "view", site.own)[0].scope == site.acme
    with refused("several tenants"):
        authz.grant(kim, "view", site.shared)
    authz.grant(kim, "view", site.shared, scope=site.globex)
    assert may(kim, "view", site.shared)
    site.shared.teams.remove(site.far)
    assert not may(kim, "view", site.shared)


@pytest.mark.parametrize("way", ["row", "row in its scope", "model", "group", "sheet", "objects"])
def test_a_manager_cannot_let_anybody_into_the_other_tenant(site, make_user, way):
    kim = make_user("kim")
    sheet = Sheet.objects.create(binder=site.shared, team=site.far)
    if way == "row":
        authz.grant(kim, "view", site.shared, scope=site.acme, by=site.ann)
    elif way == "row in its scope":
        authz.grant(kim, "view", site.shared, scope=site.shared, by=site.ann)
    elif way == "model":
        authz.grant(kim, "view", Sheet, scope=site.shared, by=site.ann)
    elif way == "objects":
        group = Group.objects.create(name="papers", scope=site.acme)
        group.add(sheet, by=site.ann)
        authz.grant(kim, "view", group, by=site.ann)
    else:
        Group.objects.of(sheet if way == "sheet" else site.shared).add(kim, by=site.ann)
    in_acme = {"acme", str(site.red)} if way in ("row", "objects") else set()
    assert entered(kim, [Org, Team]) == in_acme
    assert entered(kim, [Binder]) == {str(site.shared)}
    assert site.globex.pk not in {ref.key for ref in AccessorContext(kim).groups.tenants}


def test_conditions_limit_what_an_allow_on_a_shared_row_opens(site, make_user):
    kim = make_user("kim")
    is_open = [{"equal": {"resource::name": ["open"]}}]
    authz.grant(kim, "view", site.shared, scope=site.acme, conditions=is_open)
    assert entered(kim, [Org]) == set()
    Binder.objects.update(name="open")
    assert entered(kim, [Org]) == {"acme"}


def test_each_tenant_keeps_its_own_rules_and_groups(site):
    (theirs,) = authz.deny(site.eve, "change", site.shared, scope=site.globex, by=site.gus)
    (ours,) = authz.grant(site.eve, "approve", site.shared, scope=site.acme, by=site.ann)
    visible = managed_policy_rows(AccessorContext(site.ann), RoleAccess)
    assert ours in visible and theirs not in visible
    with refused():
        authz.grant(site.ann, "view", site.shared, scope=site.globex, by=site.ann)
    with refused():
        authz.revoke(site.eve, "change", site.shared, scope=site.globex, effect="deny", by=site.ann)

    staff = Group.objects.create(name="staff", scope=site.globex)
    members = Group.objects.of(site.shared)
    with refused("tenants can share"):
        members.add_parent(staff)
    Group.objects.create(name="guests", scope=site.shared).add_parent(members)


def test_the_other_tenants_people_are_strangers(site, settings):
    settings.GOITER_AUTHZ = {"ADD_STRANGERS": False}
    Group.objects.of(site.globex).add(site.gus)
    Group.objects.of(site.acme).add(site.ann, site.eve)
    members = Group.objects.of(site.shared)
    with refused("already belong"):
        members.add(site.gus, by=site.ann)
    members.add(site.eve, by=site.ann)


def test_deleting_a_shared_row_cleans_up_in_each_tenant(site):
    for scope in (site.acme, site.globex, site.shared):
        authz.grant(site.eve, "approve", site.shared, scope=scope)
    site.shared.delete()
    assert not RoleAccess.objects.filter(action="approve").exists()


def test_verify_finds_cycles(site):
    remark = Remark.objects.create()
    Remark.objects.update(content_type=type_of(Remark), object_id=remark.pk)
    first, second = (Topic.objects.create(slug=slug) for slug in "ab")
    first.broader.add(second)
    second.broader.add(first)
    assert not may(site.ann, "view", remark) and not may(site.ann, "view", first)
    with pytest.raises(CommandError) as error:
        manage("verify")
    assert "sharing.Remark form a cycle" in str(error.value)
    assert "sharing.Topic form a cycle" in str(error.value)


@pytest.mark.parametrize(
    ("model", "scope", "number", "words"),
    [
        (Sheet, "binder__teams", "E003", "Register sharing.Binder with scope='teams'"),
        (Topic, "binders__shelf", "E003", "longer path"),
        (Topic, "related", "E003", "symmetrical"),
        (Doc, "tags", "E003", "not registered"),
        (Pin, "parent", "E003", "ViaGeneric('parent'"),
        (Pin, authz.ViaGeneric("parnet", Shelf), "E003", "Did you mean 'parent'?"),
        (Pin, authz.ViaGeneric("parent"), "E003", "the models that it leads to"),
        (Pin, authz.ViaGeneric("parent", "zoo.Shelf"), "E003", "not a model class"),
        (Pin, authz.ViaGeneric("a__parent", Shelf), "E003", "on the model itself"),
        (Pin, authz.ViaGeneric("parent", Team), "W030", "cannot hold the primary key"),
    ],
)
def test_a_bad_scope_is_named(registrations, model, scope, number, words):
    del registrations[model]
    authz.register(model, scope=scope)
    assert words in found()[number]


def test_a_user_row_cannot_be_shared(registrations, django_user_model):
    authz.register(django_user_model, scope="edited_docs")
    assert "cannot share a user row" in found()["E003"]


@pytest.mark.parametrize(("model", "is_refused"), [(Sheet, True), (Doc, False)])
def test_nor_can_it_lie_in_a_shared_row(registrations, monkeypatch, model, is_refused):
    # None of the user models here has a key to a shared row, so another model plays the part.
    monkeypatch.setattr("goiter_authz._core.model_config.user_model", lambda: model)
    notify_registry_changed()
    assert ("cannot share a user row" in found().get("E003", "")) is is_refused


def test_hidden_links_are_warned_of(monkeypatch):
    manager = Binder.orgs.through._default_manager
    live_links = manager.exclude(org="gone")
    monkeypatch.setattr(manager, "get_queryset", lambda: live_links)
    assert "hides some links" in found()["W031"]
