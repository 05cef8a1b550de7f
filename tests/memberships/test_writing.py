"""A guarded write that seats depend on is judged as the grant that it confers."""

import pytest
from django.db.models import F, Q
from django.db.models.functions import Now
from django.urls import path
from django.views.generic import UpdateView
from rest_framework import serializers, viewsets

from goiter_authz import authz
from goiter_authz._tenancy.request import current_request
from goiter_authz.models import Group, Role
from goiter_authz.rest_framework import AuthzSerializerMixin, AuthzViewSetMixin
from goiter_authz.views import AuthzViewMixin
from tests.helpers import client_for, days_from_now, may, only_on, refused, refused_for, use_urls
from tests.roster.models import Feature, Guild, OrgSeat, Plan, ShelfSeat, Stewardship, TeamSeat
from tests.zoo.models import Contract, Doc, Memo, Org, Shelf, Team


@pytest.fixture
def clerk(roster):
    """Ann manages access in north, but holds only view there."""
    roster.seat = OrgSeat.objects.create(user=roster.ann, org=roster.north)
    authz.grant(roster.ann, "manage_access", authz.EVERYTHING, scope=roster.north)
    return roster.ann


def anns_seats(roster):
    return OrgSeat.objects.filter(user__username="ann")


def by_save(roster):
    seat = anns_seats(roster).get()
    seat.is_admin = True
    seat.save()


def by_bulk_update(roster):
    seat = anns_seats(roster).get()
    seat.is_admin = True
    OrgSeat.objects.bulk_update([seat], ["is_admin"])


def new_seat(roster):
    return OrgSeat(user=roster.ann, org=roster.north, is_admin=True)


PROMOTIONS = {
    "save": by_save,
    "bulk_update": by_bulk_update,
    "update": lambda roster: anns_seats(roster).update(is_admin=True),
    "expression": lambda roster: anns_seats(roster).update(is_admin=F("active")),
    "insert": lambda roster: new_seat(roster).save(),
    "bulk_create": lambda roster: OrgSeat.objects.bulk_create([new_seat(roster)]),
    "unknown keys": lambda roster: OrgSeat.objects.bulk_create(
        [new_seat(roster)], ignore_conflicts=True
    ),
    "another's row": lambda roster: OrgSeat.objects.filter(is_admin=True).update(user=roster.ann),
}


@pytest.mark.parametrize("promote", PROMOTIONS.values(), ids=PROMOTIONS)
def test_nobody_gives_more_than_they_hold(roster, clerk, promote):
    with refused_for(clerk, "do not hold it"):
        promote(roster)
    with authz.cached(), authz.acting_as(roster.boss):
        promote(roster)
    assert may(clerk, "change", roster.doc)
    assert OrgSeat.objects.count() <= 3


def test_a_manager_gives_what_they_hold_and_ends_any_seat(roster, clerk):
    with authz.acting_as(clerk):
        seat = OrgSeat.objects.create(user=roster.bob, org=roster.north)
        OrgSeat.objects.filter(user=roster.boss).delete()
    assert OrgSeat.objects.get(user=roster.bob) == seat
    assert may(roster.bob, "view", roster.doc)
    assert not may(roster.boss, "view", roster.doc)


def test_an_administrator_can_step_down(roster):
    with authz.acting_as(roster.boss):
        OrgSeat.objects.update(is_admin=False)
    assert not may(roster.boss, "change", roster.doc)


def test_only_a_manager_of_the_scope_writes_what_is_read(roster):
    seat = OrgSeat.objects.create(user=roster.ann, org=roster.north)
    with refused_for(roster.ann, "manage_access"):
        OrgSeat.objects.create(user=roster.ann, org=roster.north, active=False, is_admin=True)
    with refused_for(roster.ann, "manage_access"):
        OrgSeat.objects.filter(user=roster.boss).delete()
    with refused_for(roster.boss, "manage_access"):
        OrgSeat.objects.filter(user=roster.boss).update(org=roster.south)
    with authz.acting_as(roster.ann):
        seat.note = "no decision reads this"
        seat.save()
    assert OrgSeat.objects.get(pk=seat.pk).note == seat.note


def test_a_role_is_given_only_by_whoever_holds_it(roster, clerk):
    editor = Role.objects.create(name="editor", actions=["change"])
    reader = Role.objects.create(name="reader", actions=["view"])
    with authz.acting_as(clerk):
        TeamSeat.objects.create(user=clerk, team=roster.team, role="reader")
        ShelfSeat.objects.create(user=clerk, shelf=roster.shelf, role=reader)
    with refused_for(clerk, '"change"'):
        TeamSeat.objects.update(role="editor")
    with refused_for(clerk, '"change"'):
        ShelfSeat.objects.update(role=editor)


def test_joining_gives_the_rules_of_the_own_group_and_revives_ownership(roster, clerk):
    authz.grant(Group.objects.of(roster.north), "delete", roster.doc)
    OrgSeat.objects.filter(user=clerk).delete()
    authz.grant(clerk, "view", authz.EVERYTHING, scope=roster.north)
    with refused_for(clerk, '"delete"'):
        OrgSeat.objects.create(user=clerk, org=roster.north)

    Group.objects.of(roster.team).add(Memo.objects.create(slug="m", author=roster.bob))
    with refused_for(clerk, "do not hold it"):
        ShelfSeat.objects.create(user=roster.bob, shelf=roster.shelf)
    with authz.acting_as(roster.boss):
        ShelfSeat.objects.create(user=roster.bob, shelf=roster.shelf)


@pytest.mark.parametrize(
    "leave",
    [
        lambda: TeamSeat.objects.all().delete(),
        lambda: TeamSeat.objects.update(user=None),
        lambda: Plan.objects.update(paid=False),
        lambda: Plan.objects.all().delete(),
    ],
)
def test_leaving_does_not_free_the_writer_from_a_deny(roster, leave):
    TeamSeat.objects.create(user=roster.boss, team=roster.team, plan=Plan.objects.create())
    barred = Group.objects.create(name="barred")
    Group.objects.of(roster.team).add_parent(barred)
    authz.deny(barred, "delete", authz.EVERYTHING, scope=authz.ROOT)
    with refused_for(roster.boss, "manage_access on ROOT"):
        leave()
    authz.revoke(barred, "delete", authz.EVERYTHING, effect="deny")
    with authz.acting_as(roster.boss):
        leave()
    assert list(Group.objects.containing(roster.boss)) == []


def test_tables_that_where_joins_are_judged(roster, clerk):
    where = Q(plan__paid=True, plan__features__name="export")
    authz.register_membership(TeamSeat, user="user", scope="team", where=where, actions="delete")
    plan, spare = Plan.objects.create(), Plan.objects.create()
    TeamSeat.objects.create(user=clerk, team=roster.team, plan=plan)
    with authz.acting_as(clerk):
        Feature.objects.create(plan=spare, name="export")  # no seat reads it
    with refused_for(clerk, '"delete"'):
        Feature.objects.create(plan=plan, name="export")
    with refused_for(clerk, '"delete"'):
        Feature.objects.update(plan=plan)
    with authz.acting_as(roster.boss):
        Feature.objects.update(plan=plan)
    assert may(clerk, "delete", roster.doc)

    Plan.objects.update(paid=False)
    with refused_for(clerk, '"delete"'):
        Plan.objects.update(paid=True)


def test_a_many_to_many_relation_that_where_joins_is_judged(tenants):
    authz.register(Guild)
    where = Q(guild__members=F("user"), removed=False)
    authz.register_membership(Stewardship, user="user", scope="guild", where=where, actions="*")
    guild = Guild.objects.create()
    guild.stewards.add(tenants.ann)
    authz.grant(tenants.ann, ["change", "manage_access"], authz.EVERYTHING, scope=guild)
    with refused_for(tenants.ann, "do not hold it"):
        guild.members.add(tenants.ann)
    authz.grant(tenants.boss, ["*", "manage_access"], authz.EVERYTHING, scope=guild)
    with authz.acting_as(tenants.boss):
        guild.members.add(tenants.ann)
    assert may(tenants.ann, "delete", guild)


def test_a_step_of_the_scope_path_is_judged(roster):
    authz.register_membership(ShelfSeat, user="user", scope="shelf__team", actions="delete")
    other_team = Team.objects.create(org=roster.north)
    ShelfSeat.objects.create(user=roster.ann, shelf=roster.shelf)
    authz.grant(roster.ann, ["add", "change"], authz.EVERYTHING, scope=roster.north)
    roster.shelf.team = other_team
    with refused_for(roster.ann, "manage_access"):
        roster.shelf.save()
    with authz.acting_as(roster.boss):
        roster.shelf.save()
    assert may(roster.ann, "delete", other_team)


def test_a_seat_that_ends_cannot_be_prolonged_or_outlasted_by_its_holder(tenants):
    authz.register_membership(
        OrgSeat,
        user="user",
        scope="org",
        where=Q(ends_at__gt=Now()),
        actions=["view", "manage_access"],
    )
    ann = tenants.ann
    OrgSeat.objects.create(user=ann, org=tenants.north, ends_at=days_from_now(2))
    with refused_for(ann, "for longer"):
        OrgSeat.objects.update(ends_at=days_from_now(9))
    with refused("for longer"):
        authz.grant(ann, "view", tenants.doc, by=ann)
    authz.grant(tenants.bob, "view", tenants.doc, expires_at=days_from_now(1), by=ann)
    authz.grant(tenants.boss, ["view", "manage_access"], authz.EVERYTHING, scope=tenants.north)
    with authz.acting_as(tenants.boss):
        OrgSeat.objects.update(ends_at=days_from_now(9))


def test_the_creator_of_a_tenant_gets_the_first_seat_by_a_trusted_write(roster):
    authz.grant(authz.AUTHENTICATED, "add", Org, scope=authz.ROOT)
    with refused_for(roster.ann, "manage_access"):
        OrgSeat.objects.create(user=roster.ann, org=Org.objects.create(code="new"), is_admin=True)
    with authz.acting_as(roster.ann):
        org = Org.objects.create(code="new")
        with authz.trusted():
            OrgSeat.objects.create(user=roster.ann, org=org, is_admin=True)
        OrgSeat.objects.create(user=roster.bob, org=org)
    assert may(roster.bob, "view", org)


def test_seats_go_with_their_scope(roster):
    TeamSeat.objects.create(user=roster.bob, team=roster.team)
    authz.grant(roster.ann, "delete", roster.team)
    with authz.acting_as(roster.ann):
        roster.team.delete()
    with authz.acting_as(roster.boss):
        roster.north.delete()
    assert not TeamSeat.objects.exists()
    assert not OrgSeat.objects.exists()


def test_without_strangers_a_manager_names_only_those_who_have_a_seat(roster, settings):
    settings.GOITER_AUTHZ = {"ADD_STRANGERS": False}
    with refused("already belong"):
        authz.grant(roster.ann, "view", roster.doc, by=roster.boss)
    with refused_for(roster.boss, "already belong"):
        OrgSeat.objects.create(user=roster.ann, org=roster.north)
    ShelfSeat.objects.create(user=roster.ann, shelf=roster.shelf)
    authz.grant(roster.ann, "view", roster.doc, by=roster.boss)
    with authz.acting_as(roster.boss):
        OrgSeat.objects.create(user=roster.ann, org=roster.north)


@pytest.mark.parametrize("by_name", [True, False])
def test_editing_a_role_is_a_grant_to_the_seats_that_hold_it(roster, clerk, by_name):
    editor = Role.objects.create(name="editor", scope=roster.north, actions=["change"])
    role = Role.objects.create(name="guest", scope=roster.north)
    if by_name:
        TeamSeat.objects.create(user=clerk, team=roster.team, role="guest")
    else:
        ShelfSeat.objects.create(user=clerk, shelf=roster.shelf, role=role)
    with refused('"change"'):
        role.add_include(editor, by=clerk)
    role.actions = ["change"]
    with refused('"change"'):
        role.save(by=clerk)
    role.save(by=roster.boss)
    assert may(clerk, "change", roster.doc)


def test_a_key_to_a_role_that_does_not_count_there_is_refused(roster):
    foreign, own = (
        Role.objects.create(name="r", scope=org) for org in (roster.south, roster.north)
    )
    with refused_for(roster.boss, "role of another scope"):
        ShelfSeat.objects.create(user=roster.ann, shelf=roster.shelf, role=foreign)
    with authz.acting_as(roster.boss):
        ShelfSeat.objects.create(user=roster.ann, shelf=roster.shelf, role=own)


def test_changing_what_a_name_means_is_a_grant(roster, clerk):
    TeamSeat.objects.create(user=clerk, team=roster.team, role="guest")
    with refused('"change"'):
        Role(name="guest", scope=roster.north, actions=["change"]).save(by=clerk)
    editor = Role(name="editor", scope=roster.north, actions=["change"])
    editor.save(by=clerk)  # nobody holds it
    editor.name = "guest"
    with refused('"change"'):
        editor.save(by=clerk)

    Role.objects.create(name="guest", actions=["delete"])
    hiding = Role(name="guest", scope=roster.north, actions=["view"])
    hiding.save(by=clerk)
    with refused('"delete"'):
        hiding.delete(by=clerk)
    hiding.name = "visitor"
    with refused('"delete"'):
        hiding.save(by=clerk)
    hiding.save(by=roster.boss)
    assert may(clerk, "delete", roster.doc)


def test_lifting_a_deny_gives_what_a_seat_holds_behind_it(roster):
    authz.register_membership(ShelfSeat, user="user", scope="shelf", actions=["contracts.cancel"])
    authz.deny(roster.ann, "*", authz.EVERYTHING, scope=roster.north)
    seat = ShelfSeat.objects.create(user=roster.ann, shelf=roster.shelf)
    with refused("contracts.cancel"):
        authz.revoke(roster.ann, "*", authz.EVERYTHING, effect="deny", by=roster.boss)
    seat.delete()
    assert authz.revoke(roster.ann, "*", authz.EVERYTHING, effect="deny", by=roster.boss) == 1


def test_the_api_judges_a_seat(roster, settings):
    class SeatSerializer(AuthzSerializerMixin, serializers.ModelSerializer):
        class Meta:
            model = OrgSeat
            fields = ["is_admin", "note"]

    class SeatViewSet(AuthzViewSetMixin, viewsets.ModelViewSet):
        queryset = OrgSeat.objects.all()
        serializer_class = SeatSerializer

    authz.register(OrgSeat, scope="org", owner="user")
    use_urls(settings, [path("<int:pk>/", SeatViewSet.as_view({"patch": "partial_update"}))])
    address = f"/{OrgSeat.objects.create(user=roster.ann, org=roster.north).pk}/"
    assert client_for(roster.ann).patch(address, {"note": "mine"}).status_code == 200
    assert client_for(roster.ann).patch(address, {"is_admin": True}).status_code == 403
    assert not may(roster.ann, "change", roster.doc)
    assert client_for(roster.boss).patch(address, {"is_admin": True}).status_code == 200
    assert may(roster.ann, "change", roster.doc)


@pytest.mark.parametrize("field", ["members", "stewards"])
def test_a_form_that_sets_the_members_is_judged(tenants, settings, client, field):
    class GuildView(AuthzViewMixin, UpdateView):
        model, fields, success_url = Guild, [field], "/"

    authz.register(Guild)
    authz.register_membership(
        getattr(Guild, field).through, user="user", scope="guild", actions="*"
    )
    use_urls(settings, [path("<int:pk>/", GuildView.as_view())])
    guild = Guild.objects.create()
    authz.grant(tenants.ann, ["view", "change"], guild)
    authz.grant(tenants.boss, ["*", "manage_access"], authz.EVERYTHING, scope=guild)
    Group.objects.create(name="staff", scope=guild).add(tenants.ann, tenants.boss)
    for user, status in (tenants.ann, 403), (tenants.boss, 302):
        client.force_login(user)
        assert client.post(f"/{guild.pk}/", {field: [user.pk]}).status_code == status
    assert list(getattr(guild, field).all()) == [tenants.boss]


@only_on("sqlite", "postgresql")
def test_no_seat_waits_for_a_scope_that_is_made_later(roster):
    authz.grant(authz.AUTHENTICATED, "add", Org, scope=authz.ROOT)
    with refused_for(roster.bob, "manage_access on ROOT"):
        OrgSeat.objects.create(user=roster.bob, org_id="west", is_admin=True)
        Org.objects.create(code="west")
    with authz.acting_as(roster.bob):
        west = Org.objects.create(code="west")
    assert not may(roster.bob, "manage_access", west)


def test_a_table_that_inherits_all_its_columns_is_judged(roster):
    authz.register_membership(Contract, user="author", scope="team", actions="delete")
    authz.grant(roster.ann, "add", Doc, scope=roster.north)
    with refused_for(roster.ann, "manage_access"):
        Contract.objects.create(author=roster.ann, team=roster.team)
    with authz.acting_as(roster.boss):
        Contract.objects.create(author=roster.ann, team=roster.team)
    assert may(roster.ann, "delete", roster.doc)


def test_seats_go_with_a_scope_of_any_kind_of_key(roster):
    ShelfSeat.objects.create(user=roster.bob, shelf=roster.shelf)
    TeamSeat.objects.create(user=roster.bob, team=roster.team)
    with refused_for(roster.bob, "permission to delete"):
        Team.objects.filter(org=roster.north).delete()
    with authz.acting_as(roster.boss):
        Shelf.objects.all().delete()
        Team.objects.filter(org=roster.north).delete()
    assert not ShelfSeat.objects.exists()
    assert not TeamSeat.objects.exists()


@pytest.fixture
def bob_impersonates(roster, rf):
    request = rf.get("/")
    request.session = {"hijack_history": [str(roster.bob.pk)]}
    with current_request.set_for_block(request):
        yield


@pytest.mark.parametrize("active", [True, False])
def test_an_impersonator_writes_no_seat_for_the_real_account(roster, bob_impersonates, active):
    with refused_for(roster.boss, "your own account"):
        OrgSeat.objects.create(user=roster.bob, org=roster.north, is_admin=True, active=active)
    with authz.acting_as(roster.boss):
        OrgSeat.objects.create(user=roster.ann, org=roster.north, is_admin=True, active=active)
    assert may(roster.ann, "change", roster.doc) is active


def test_nor_gives_anything_to_a_seat_of_theirs_that_starts_later(roster, bob_impersonates):
    has_started = Q(ends_at__lt=Now())
    authz.register_membership(OrgSeat, user="user", scope="org", where=has_started)
    members = Group.objects.of(roster.north)
    authz.grant(members, "change", roster.doc, by=roster.boss)
    OrgSeat.objects.create(
        user=roster.bob, org=roster.north, active=False, ends_at=days_from_now(1)
    )
    with refused("your own account"):
        authz.grant(members, "delete", roster.doc, by=roster.boss)
