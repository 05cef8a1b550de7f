"""What a write with by= is taken to confer: all that it does, and nothing that it does not."""

import pytest
from django.contrib.auth.models import Group as AuthGroup
from django.db.models import PROTECT

from example_project.billing.models import Invoice, Note, Project
from goiter_authz import authz
from goiter_authz.authz import EVERYTHING, ROOT
from goiter_authz.models import Group, GroupMember, Role, RoleAccess
from tests.writes.test_delegation import days
from tests.writes.test_validation import refused
from tests.zoo.models import Contract, Doc, Memo, Org, Shelf, Team

Link = Group.parents.through


@pytest.fixture
def group(w):
    return lambda name, **values: Group.objects.create(name=name, **{"scope": w.acme} | values)


def test_a_membership_confers_only_until_it_ends(w, boss):
    authz.grant(boss, "pay", EVERYTHING, scope=w.acme, expires_at=days(2))
    authz.grant(w.staff, "pay", Invoice)
    authz.grant(w.staff, "shred", Invoice, expires_at=days(-1))
    for end in (None, days(3)):
        with refused("for longer"):
            w.staff.add(w.ann, expires_at=end, by=boss)
    w.staff.add(w.ann, expires_at=days(1), by=boss)
    membership = GroupMember.objects.get(user=w.ann)
    membership.expires_at = None
    with refused("for longer"):
        membership.save(by=boss)


def test_what_the_actor_holds_through_an_auth_group_ends_with_its_membership(w, boss):
    boss.groups.add(team := AuthGroup.objects.create(name="team"))
    w.staff.add(team, expires_at=days(2))
    authz.grant(w.staff, "pay", Invoice)
    authz.grant(boss, "pay", Invoice, scope=w.acme, starts_at=days(3))
    with refused("for longer"):
        authz.grant(w.ann, "pay", Invoice, scope=w.acme, by=boss)
    assert authz.grant(w.ann, "pay", Invoice, scope=w.acme, starts_at=days(4), by=boss)
    assert authz.grant(w.ann, "shred", Invoice, scope=w.acme, expires_at=days(-1), by=boss)


def test_the_rules_of_a_file_count_for_the_groups_that_they_name(w, boss, group, file, file_store):
    bills, plain, _ = map(group, ["bills", "plain", "chiefs"])
    rule = {"effect": "allow", "action": "delete", "scope": f"billing.Account:{w.acme.pk}"}
    rules = [{"accessor": "group:chiefs", "resource": "*"}, {"object_group": "bills"}]
    file_store(file([rule | each for each in rules]), tables=True)
    plain.add(w.ann, by=boss)
    w.staff.add_parent(plain, by=boss)
    with refused('"delete"'):
        w.staff.add_parent(bills, by=boss)


def test_a_role_inside_one_that_a_file_names_is_for_superusers(w, boss, file, file_store):
    names = ("inner", "outer", "more")
    inner, outer, more = (Role.objects.create(name=name, scope=w.acme) for name in names)
    outer.includes.add(inner)
    rule = {"effect": "allow", "role": "outer", "resource": "*"}
    file_store(file([rule | {"scope": f"billing.Account:{w.acme.pk}"}]), tables=True)
    inner.actions = ["view"]
    with refused("rule file"):
        inner.save(by=boss)
    with refused("rule file"):
        inner.add_include(more, by=boss)


def test_ownership_that_is_not_conferred_is_not_asked_for(w, boss, settings):
    Invoice.objects.create(project=w.web, created_by=w.ann)
    w.staff.add(w.ann, by=boss)
    Doc.objects.create(crew=w.staff)
    settings.GOITER_AUTHZ = {"OWNERSHIP": False}
    w.staff.add(w.bob, by=boss)
    assert w.staff.members(type(w.ann)).count() == 2


def test_joining_a_tenant_can_revive_a_groups_ownership(w, boss, group, registrations):
    del registrations[Doc], registrations[Contract]
    authz.register(Doc, scope="team", owner="crew", owner_must_be_member=True)
    org = Org.objects.create(code="a")
    authz.grant(boss, "manage_access", EVERYTHING, scope=org)
    doc = Doc.objects.create(team=Team.objects.create(org=org))
    Group.objects.of(org).add(w.bob, by=boss)
    doc.crew = group("crew", scope=ROOT)
    doc.save()
    with refused("do not hold it"):
        Group.objects.of(org).add(w.ann, by=boss)


def test_a_link_is_judged_for_all_that_lies_under_it(w, boss, group):
    top, middle, low = map(group, ["top", "middle", "low"])
    low.add_parent(middle)
    low.add(w.web_bill)
    authz.deny(boss, "manage_access", w.web_bill)
    with refused("needs manage_access"):
        middle.add_parent(top, by=boss)
    middle.add_parent(top)
    middle.remove_parent(top, by=boss)

    authz.grant(boss, "manage_access", EVERYTHING, scope=ROOT)
    Group.objects.of(w.web).add(Note.objects.create(author=w.ann))
    outer, inner = (group(name, scope=ROOT) for name in ("outer", "inner"))
    inner.add_parent(outer)
    inner.add(w.ann)
    with refused("do not hold it"):  # her ownership of the note would revive
        outer.add_parent(top, by=boss)


def test_a_link_that_is_saved_or_deleted_as_a_row_is_judged_alike(w, boss, group):
    strong, barred, plain = map(group, ["strong", "barred", "plain"])
    authz.grant(strong, "delete", Invoice)
    authz.deny(barred, "delete", Invoice)
    with refused('"delete"'):
        Link(from_group=w.staff, to_group=strong).save(by=boss)
    everyone = group("everyone", scope=ROOT)
    with refused("ROOT"):
        Link(from_group=everyone, to_group=plain).save(by=boss)
    (link := Link(from_group=w.staff, to_group=barred)).save(by=boss)
    link.to_group = plain
    for write in (link.save, link.delete):
        with refused('"delete"'):
            write(by=boss)
    w.staff.add_parent(strong)
    Link.objects.get(to_group=strong).delete(by=boss)
    assert list(w.staff.parents.all()) == [barred]


def test_an_object_is_judged_by_what_it_gains_and_not_by_what_it_has(w, boss, group):
    strong, plain = map(group, ["strong", "plain"])
    authz.grant(w.ann, "delete", strong)
    strong.add(w.web_bill)
    plain.add(w.web_bill, by=boss)
    with authz.cached():
        with refused('"delete"', 'invoice "app-1"'):
            strong.add(w.app_bill, by=boss)
        assert not authz.can(w.ann, "delete", w.app_bill)


def test_taking_an_object_from_under_a_deny_needs_the_denys_scope(w, boss, group):
    bills, barred = group("bills"), group("barred", scope=ROOT)
    bills.add_parent(barred)
    bills.add(w.web_bill)
    authz.deny(w.ann, "view", barred, scope=ROOT)
    with refused("ROOT"):
        bills.remove(w.web_bill, by=boss)


def test_an_object_that_enters_a_scope_brings_its_owners_and_contents(w, boss, registrations):
    del registrations[Shelf]
    authz.register(Shelf, scope=authz.ViaGroup(Project))
    ownerless, owned = Note.objects.create(), Note.objects.create(author=w.ann)
    shelf, home = Shelf.objects.create(), Group.objects.of(w.web)
    authz.grant(boss, ["manage_access", "view", "change"], [ownerless, owned, shelf])
    home.add(ownerless, by=boss)
    w.staff.add(owned, by=boss)
    for row in (owned, shelf):
        with refused("do not hold it"):
            home.add(row, by=boss)


def test_only_the_fields_that_are_saved_are_judged(w, boss):
    (rule,) = authz.grant(w.ann, "delete", w.web_bill)
    rule.action, rule.user = "view", w.bob
    with refused('"delete"'):
        rule.save(update_fields=["user"], by=boss)
    rule.action, rule.description = "shred", "why"
    rule.save(update_fields=["description"], by=boss)
    assert RoleAccess.objects.filter(action="delete", user=w.ann, description="why").exists()


def test_a_description_needs_a_manager_and_no_more(w, boss):
    for holder, row in (w.ann, w.web_bill), (w.bob, w.far_bill):
        (rule,) = authz.deny(holder, "delete", row)
        rule.description = "why"
        if row is w.web_bill:
            rule.save(by=boss)
    with refused("needs manage_access"):
        rule.save(by=boss)
    assert RoleAccess.objects.get(description="why").user == w.ann


def test_a_rule_on_one_object_never_passes_for_one_on_its_model(w):
    odd = Memo.objects.create(slug="None")
    authz.grant(w.ann, ["view", "manage_access"], odd)
    (rule,) = authz.grant(w.bob, "view", odd, by=w.ann)
    rule.target = Memo
    with refused("ROOT"):
        rule.save(by=w.ann)


def test_the_manager_of_one_object_may_share_just_that(w):
    authz.grant(w.ann, ["*", "manage_access"], w.web_bill)
    assert authz.grant(w.bob, "*", w.web_bill, by=w.ann)
    for on, scope in (w.app_bill, w.acme), (Invoice, w.acme), (w.web_bill, ROOT):
        with refused("needs manage_access"):
            authz.grant(w.bob, "view", on, scope=scope, by=w.ann)


def test_a_manager_at_root_gives_what_they_hold_there(w):
    authz.grant(w.ann, ["manage_access", "view"], EVERYTHING, scope=ROOT)
    assert authz.grant(w.bob, "view", EVERYTHING, scope=ROOT, priority=3, by=w.ann)
    for word in ("add", "change"):
        with refused(f'"{word}" on every invoice,'):
            authz.grant(w.bob, word, Invoice, scope=ROOT, by=w.ann)
    authz.grant(w.ann, ["add", "change", "delete", "approve"], Invoice, scope=ROOT)
    with refused("every action"):
        authz.grant(w.bob, "*", Invoice, scope=ROOT, by=w.ann)


def test_fields_are_asked_of_the_models_that_have_them(w, boss):
    terms = {"scope": w.acme, "fields": ["margin"]}
    with refused('"add"', 'within account "Acme"'):
        authz.grant(w.ann, "add", EVERYTHING, by=boss, **terms)
    authz.grant(boss, "add", Invoice, **terms)
    assert authz.grant(w.ann, "add", EVERYTHING, by=boss, **terms)
    role = Role.objects.create(name="clerk", actions=["billing.view_invoice", "delete"])
    assert authz.grant(w.ann, role, EVERYTHING, by=boss, **terms)


def test_a_group_goes_with_the_rows_that_the_actor_may_delete(w, boss, settings, monkeypatch):
    settings.GOITER_AUTHZ = {"OWNERSHIP": False}
    w.staff.add(w.ann)
    doc = Doc.objects.create(crew=w.staff)
    with refused("would go with"):
        w.staff.delete(by=boss)
    authz.grant(boss, "delete", doc)
    with monkeypatch.context() as patch, refused("still need", "staff"):
        patch.setattr(Doc._meta.get_field("crew").remote_field, "on_delete", PROTECT)
        w.staff.delete(by=boss)
    w.staff.delete(by=boss)
    assert not Doc.objects.exists()


def test_a_refusal_names_a_scope_that_the_actor_may_enter_but_not_view(w):
    authz.grant(w.ann, "manage_access", EVERYTHING, scope=w.acme)
    with refused('within account "Acme"'):
        authz.grant(w.bob, "view", Invoice, scope=w.acme, by=w.ann)


def test_a_membership_that_is_saved_into_another_group_leaves_the_first(w, boss, group):
    (barred := group("barred")).add(w.ann)
    authz.deny(barred, "delete", Invoice)
    membership = GroupMember.objects.get(user=w.ann)
    membership.group = w.staff
    with refused('"delete"'):
        membership.save(by=boss)
