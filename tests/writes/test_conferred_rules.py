"""What a write with by= is taken to confer: all that it does, and nothing that it does not."""

import pytest
from django.contrib.auth.models import Group as AuthGroup
from django.db.models import PROTECT

from example_project.billing.models import Invoice, Note, Project
from goiter_authz import authz
from goiter_authz.authz import EVERYTHING, ROOT
from goiter_authz.models import Group, GroupMember, Role, RoleAccess
from tests.helpers import days_from_now, refused
from tests.zoo.models import Contract, Doc, Memo, Org, Shelf, Team

Link = Group.parents.through


@pytest.fixture
def make_group(world):
    return lambda name, **values: Group.objects.create(name=name, **{"scope": world.acme} | values)


def test_a_membership_confers_only_until_it_ends(world, acme_manager):
    authz.grant(acme_manager, "pay", EVERYTHING, scope=world.acme, expires_at=days_from_now(2))
    authz.grant(world.staff, "pay", Invoice)
    authz.grant(world.staff, "shred", Invoice, expires_at=days_from_now(-1))
    for end in (None, days_from_now(3)):
        with refused("for longer"):
            world.staff.add(world.ann, expires_at=end, by=acme_manager)
    world.staff.add(world.ann, expires_at=days_from_now(1), by=acme_manager)
    membership = GroupMember.objects.get(user=world.ann)
    membership.expires_at = None
    with refused("for longer"):
        membership.save(by=acme_manager)


def test_what_the_actor_holds_through_an_auth_group_ends_with_its_membership(world, acme_manager):
    acme_manager.groups.add(team := AuthGroup.objects.create(name="team"))
    world.staff.add(team, expires_at=days_from_now(2))
    authz.grant(world.staff, "pay", Invoice)
    authz.grant(acme_manager, "pay", Invoice, scope=world.acme, starts_at=days_from_now(3))
    with refused("for longer"):
        authz.grant(world.ann, "pay", Invoice, scope=world.acme, by=acme_manager)
    assert authz.grant(
        world.ann, "pay", Invoice, scope=world.acme, starts_at=days_from_now(4), by=acme_manager
    )
    assert authz.grant(
        world.ann, "shred", Invoice, scope=world.acme, expires_at=days_from_now(-1), by=acme_manager
    )


def test_the_rules_of_a_file_count_for_the_groups_that_they_name(
    world, acme_manager, make_group, write_file, file_store
):
    bills, plain, _ = map(make_group, ["bills", "plain", "chiefs"])
    rule = {"effect": "allow", "action": "delete", "scope": f"billing.Account:{world.acme.pk}"}
    rules = [{"accessor": "group:chiefs", "resource": "*"}, {"object_group": "bills"}]
    file_store(write_file([rule | each for each in rules]), tables=True)
    plain.add(world.ann, by=acme_manager)
    world.staff.add_parent(plain, by=acme_manager)
    with refused('"delete"'):
        world.staff.add_parent(bills, by=acme_manager)


def test_a_role_inside_one_that_a_file_names_is_for_superusers(
    world, acme_manager, write_file, file_store
):
    names = ("inner", "outer", "more")
    inner, outer, more = (Role.objects.create(name=name, scope=world.acme) for name in names)
    outer.includes.add(inner)
    rule = {"effect": "allow", "role": "outer", "resource": "*"}
    file_store(write_file([rule | {"scope": f"billing.Account:{world.acme.pk}"}]), tables=True)
    inner.actions = ["view"]
    with refused("rule file"):
        inner.save(by=acme_manager)
    with refused("rule file"):
        inner.add_include(more, by=acme_manager)


def test_ownership_that_is_not_conferred_is_not_asked_for(world, acme_manager, settings):
    Invoice.objects.create(project=world.web, created_by=world.ann)
    world.staff.add(world.ann, by=acme_manager)
    Doc.objects.create(crew=world.staff)
    settings.GOITER_AUTHZ = {"OWNERSHIP": False}
    world.staff.add(world.bob, by=acme_manager)
    assert world.staff.members(type(world.ann)).count() == 2


def test_joining_a_tenant_can_revive_a_groups_ownership(
    world, acme_manager, make_group, registrations
):
    del registrations[Doc], registrations[Contract]
    authz.register(Doc, scope="team", owner="crew", owner_must_be_member=True)
    org = Org.objects.create(code="a")
    authz.grant(acme_manager, "manage_access", EVERYTHING, scope=org)
    doc = Doc.objects.create(team=Team.objects.create(org=org))
    Group.objects.of(org).add(world.bob, by=acme_manager)
    doc.crew = make_group("crew", scope=ROOT)
    doc.save()
    with refused("do not hold it"):
        Group.objects.of(org).add(world.ann, by=acme_manager)


def test_a_link_is_judged_for_all_that_lies_under_it(world, acme_manager, make_group):
    top, middle, low = map(make_group, ["top", "middle", "low"])
    low.add_parent(middle)
    low.add(world.web_bill)
    authz.deny(acme_manager, "manage_access", world.web_bill)
    with refused("needs manage_access"):
        middle.add_parent(top, by=acme_manager)
    middle.add_parent(top)
    middle.remove_parent(top, by=acme_manager)

    authz.grant(acme_manager, "manage_access", EVERYTHING, scope=ROOT)
    Group.objects.of(world.web).add(Note.objects.create(author=world.ann))
    outer, inner = (make_group(name, scope=ROOT) for name in ("outer", "inner"))
    inner.add_parent(outer)
    inner.add(world.ann)
    with refused("do not hold it"):  # her ownership of the note would revive
        outer.add_parent(top, by=acme_manager)


def test_a_link_that_is_saved_or_deleted_as_a_row_is_judged_alike(world, acme_manager, make_group):
    strong, barred, plain = map(make_group, ["strong", "barred", "plain"])
    authz.grant(strong, "delete", Invoice)
    authz.deny(barred, "delete", Invoice)
    with refused('"delete"'):
        Link(from_group=world.staff, to_group=strong).save(by=acme_manager)
    everyone = make_group("everyone", scope=ROOT)
    with refused("ROOT"):
        Link(from_group=everyone, to_group=plain).save(by=acme_manager)
    (link := Link(from_group=world.staff, to_group=barred)).save(by=acme_manager)
    link.to_group = plain
    for write in (link.save, link.delete):
        with refused('"delete"'):
            write(by=acme_manager)
    world.staff.add_parent(strong)
    Link.objects.get(to_group=strong).delete(by=acme_manager)
    assert list(world.staff.parents.all()) == [barred]


def test_an_object_is_judged_by_what_it_gains_and_not_by_what_it_has(
    world, acme_manager, make_group
):
    strong, plain = map(make_group, ["strong", "plain"])
    authz.grant(world.ann, "delete", strong)
    strong.add(world.web_bill)
    plain.add(world.web_bill, by=acme_manager)
    with authz.cached():
        with refused('"delete"', 'invoice "app-1"'):
            strong.add(world.app_bill, by=acme_manager)
        assert not authz.can(world.ann, "delete", world.app_bill)


def test_taking_an_object_from_under_a_deny_needs_the_denys_scope(world, acme_manager, make_group):
    bills, barred = make_group("bills"), make_group("barred", scope=ROOT)
    bills.add_parent(barred)
    bills.add(world.web_bill)
    authz.deny(world.ann, "view", barred, scope=ROOT)
    with refused("ROOT"):
        bills.remove(world.web_bill, by=acme_manager)


def test_an_object_that_enters_a_scope_brings_its_owners_and_contents(
    world, acme_manager, registrations
):
    del registrations[Shelf]
    authz.register(Shelf, scope=authz.ViaGroup(Project))
    ownerless, owned = Note.objects.create(), Note.objects.create(author=world.ann)
    shelf, home = Shelf.objects.create(), Group.objects.of(world.web)
    authz.grant(acme_manager, ["manage_access", "view", "change"], [ownerless, owned, shelf])
    home.add(ownerless, by=acme_manager)
    world.staff.add(owned, by=acme_manager)
    for row in (owned, shelf):
        with refused("do not hold it"):
            home.add(row, by=acme_manager)


def test_only_the_fields_that_are_saved_are_judged(world, acme_manager):
    (rule,) = authz.grant(world.ann, "delete", world.web_bill)
    rule.action, rule.user = "view", world.bob
    with refused('"delete"'):
        rule.save(update_fields=["user"], by=acme_manager)
    rule.action, rule.description = "shred", "why"
    rule.save(update_fields=["description"], by=acme_manager)
    assert RoleAccess.objects.filter(action="delete", user=world.ann, description="why").exists()


def test_a_description_needs_a_manager_and_no_more(world, acme_manager):
    for holder, row in (world.ann, world.web_bill), (world.bob, world.far_bill):
        (rule,) = authz.deny(holder, "delete", row)
        rule.description = "why"
        if row is world.web_bill:
            rule.save(by=acme_manager)
    with refused("needs manage_access"):
        rule.save(by=acme_manager)
    assert RoleAccess.objects.get(description="why").user == world.ann


def test_a_rule_on_one_object_never_passes_for_one_on_its_model(world):
    odd = Memo.objects.create(slug="None")
    authz.grant(world.ann, ["view", "manage_access"], odd)
    (rule,) = authz.grant(world.bob, "view", odd, by=world.ann)
    rule.target = Memo
    with refused("ROOT"):
        rule.save(by=world.ann)


def test_the_manager_of_one_object_may_share_just_that(world):
    authz.grant(world.ann, ["*", "manage_access"], world.web_bill)
    assert authz.grant(world.bob, "*", world.web_bill, by=world.ann)
    for on, scope in (world.app_bill, world.acme), (Invoice, world.acme), (world.web_bill, ROOT):
        with refused("needs manage_access"):
            authz.grant(world.bob, "view", on, scope=scope, by=world.ann)


def test_a_manager_at_root_gives_what_they_hold_there(world):
    authz.grant(world.ann, ["manage_access", "view"], EVERYTHING, scope=ROOT)
    assert authz.grant(world.bob, "view", EVERYTHING, scope=ROOT, priority=3, by=world.ann)
    for word in ("add", "change"):
        with refused(f'"{word}" on every invoice,'):
            authz.grant(world.bob, word, Invoice, scope=ROOT, by=world.ann)
    authz.grant(world.ann, ["add", "change", "delete", "approve"], Invoice, scope=ROOT)
    with refused("every action"):
        authz.grant(world.bob, "*", Invoice, scope=ROOT, by=world.ann)


def test_fields_are_asked_of_the_models_that_have_them(world, acme_manager):
    terms = {"scope": world.acme, "fields": ["margin"]}
    with refused('"add"', 'within account "Acme"'):
        authz.grant(world.ann, "add", EVERYTHING, by=acme_manager, **terms)
    authz.grant(acme_manager, "add", Invoice, **terms)
    assert authz.grant(world.ann, "add", EVERYTHING, by=acme_manager, **terms)
    role = Role.objects.create(name="clerk", actions=["billing.view_invoice", "delete"])
    assert authz.grant(world.ann, role, EVERYTHING, by=acme_manager, **terms)


def test_a_group_goes_with_the_rows_that_the_actor_may_delete(
    world, acme_manager, settings, monkeypatch
):
    settings.GOITER_AUTHZ = {"OWNERSHIP": False}
    world.staff.add(world.ann)
    doc = Doc.objects.create(crew=world.staff)
    with refused("would go with"):
        world.staff.delete(by=acme_manager)
    authz.grant(acme_manager, "delete", doc)
    with monkeypatch.context() as patch, refused("still need", "staff"):
        patch.setattr(Doc._meta.get_field("crew").remote_field, "on_delete", PROTECT)
        world.staff.delete(by=acme_manager)
    world.staff.delete(by=acme_manager)
    assert not Doc.objects.exists()


def test_a_refusal_names_a_scope_only_if_the_actor_may_view_it(world):
    authz.grant(world.ann, "manage_access", EVERYTHING, scope=world.acme)
    with refused("within a hidden account"):
        authz.grant(world.bob, "view", Invoice, scope=world.acme, by=world.ann)
    authz.grant(world.ann, "view", world.acme)
    with refused('within account "Acme"'):
        authz.grant(world.bob, "view", Invoice, scope=world.acme, by=world.ann)


def test_a_membership_that_is_saved_into_another_group_leaves_the_first(
    world, acme_manager, make_group
):
    (barred := make_group("barred")).add(world.ann)
    authz.deny(barred, "delete", Invoice)
    membership = GroupMember.objects.get(user=world.ann)
    membership.group = world.staff
    with refused('"delete"'):
        membership.save(by=acme_manager)
