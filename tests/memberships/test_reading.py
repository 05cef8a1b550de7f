"""What a row of a membership table gives, in every way of asking."""

import pickle

import pytest
from django.contrib.auth import get_user_model
from django.db import connection
from django.db.models import Q
from django.db.models.functions import Now
from django.test.utils import CaptureQueriesContext

from goiter_authz import authz
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._engine.checks.evaluate import evaluate
from goiter_authz._engine.explain import explain_verdict
from goiter_authz._policy_editor.visibility import visible_users
from goiter_authz.admin._explain_page import _ManagerDisclosure
from goiter_authz.models import Group, Role
from goiter_authz.resolvers import only_tenant
from tests.helpers import days_from_now, may, only_on, refused
from tests.roster.models import BinderSeat, Guild, OrgSeat, Plan, ShelfSeat, TeamSeat
from tests.roster.tables import register_roster
from tests.sharing.models import Binder
from tests.zoo.models import Doc, Memo, Org, Team

User = get_user_model()


def test_members_view_and_administrators_change_their_own_tenant(roster):
    OrgSeat.objects.create(user=roster.ann, org=roster.north)
    OrgSeat.objects.create(user=roster.bob, org=roster.north, is_admin=True, active=False)
    users = (roster.ann, roster.bob, roster.boss)
    assert [may(user, "view", roster.doc) for user in users] == [True, False, True]
    assert [may(user, "change", roster.doc) for user in users] == [False, False, True]
    assert not any(may(user, "view", roster.far_doc) for user in users)


def test_a_seat_ties_with_a_deny_and_loses(roster):
    authz.deny(roster.boss, "view", roster.doc)
    assert not may(roster.boss, "view", roster.doc)
    assert may(roster.boss, "change", roster.doc)


def test_whole_models_and_new_rows(roster):
    boss = roster.boss
    assert authz.can(boss, "view", Doc, scope=roster.north)
    assert not authz.can(boss, "view", Doc)
    assert authz.can_any(boss, "change", Memo)
    assert not authz.can_any(roster.ann, "change", Memo)
    assert may(boss, "zoo.add_doc", roster.team)
    assert not may(boss, "zoo.add_doc", roster.far_team)
    assert list(authz.who_can("add", Doc(team=roster.team))) == [boss]
    assert not authz.can(boss, "add", Doc(team=roster.far_team))


def test_a_seat_without_actions_still_makes_a_member(roster, rf):
    request = rf.get("/")
    request.user = roster.ann
    memo = Memo.objects.create(slug="m", author=roster.ann)
    Group.objects.of(roster.team).add(memo)
    assert only_tenant(request) is None
    assert not may(roster.ann, "change", memo)

    ShelfSeat.objects.create(user=roster.ann, shelf=roster.shelf)
    assert only_tenant(request) == roster.north
    assert may(roster.ann, "change", memo)  # it needs its owner to be a member
    assert list(authz.scopes_for(roster.ann, Org)) == [roster.north]
    assert list(authz.scopes_for(roster.ann, Team)) == [roster.team]
    assert not may(roster.ann, "view", roster.doc)
    assert set(visible_users(AccessorContext(roster.boss))) == {roster.ann, roster.boss}


def test_a_member_is_in_the_scopes_own_group_and_its_ancestors(roster):
    TeamSeat.objects.create(user=roster.ann, team=roster.team)
    own, everybody = Group.objects.of(roster.team), Group.objects.create(name="everybody")
    own.add_parent(everybody)
    authz.grant(everybody, "approve", roster.far_doc)
    assert may(roster.ann, "approve", roster.far_doc)
    assert not may(roster.boss, "approve", roster.far_doc)
    assert set(Group.objects.containing(roster.ann)) == {own, everybody}
    assert list(own.members(User, recursive=False)) == list(everybody.members(User)) == [roster.ann]
    assert list(everybody.members(User, recursive=False)) == []

    decision = authz.explain(roster.ann, "approve", roster.far_doc)
    assert decision.group_path == (own, everybody)
    assert 'Membership: user "ann" is a member of team' in str(decision)
    with pytest.warns(authz.PolicyWarning, match="stays in this group"):
        own.remove(roster.ann)


def test_a_name_means_the_tenants_role_and_else_the_one_at_root(roster):
    TeamSeat.objects.create(user=roster.ann, team=roster.team, role="editor")
    TeamSeat.objects.create(user=roster.bob, team=roster.team, role="Editor")

    def held(user):
        return {action for action in ("view", "change", "delete") if may(user, action, roster.doc)}

    Role.objects.create(name="editor", scope=roster.south, actions=["delete"])
    assert held(roster.ann) == set()
    Role.objects.create(name="editor", actions=["change"])
    assert held(roster.ann) == {"change"}
    own = Role.objects.create(name="editor", scope=roster.north)
    own.includes.add(Role.objects.create(name="reader", actions=["view"]))
    assert (held(roster.ann), held(roster.bob)) == ({"view"}, set())


def test_a_key_to_another_tenants_role_gives_nothing(roster):
    for user, org in (roster.ann, roster.north), (roster.bob, roster.south):
        role = Role.objects.create(name="editor", scope=org, actions=["change"])
        ShelfSeat.objects.create(user=user, shelf=roster.shelf, role=role)
    assert may(roster.ann, "change", roster.doc)
    assert not may(roster.bob, "change", roster.doc)


def test_in_a_shared_scope_a_name_must_mean_one_role_and_a_seat_joins_no_tenant(roster, settings):
    binder = Binder.objects.create()
    binder.orgs.add(roster.north, roster.south)
    BinderSeat.objects.create(user=roster.ann, binder=binder, role="editor")
    Role.objects.create(name="editor", actions=["view"])
    assert may(roster.ann, "view", binder)
    Role.objects.create(name="editor", scope=roster.south, actions=["view", "delete"])
    assert not may(roster.ann, "view", binder)
    assert not may(roster.ann, "delete", binder)

    assert not authz.scopes_for(roster.ann, Org).exists()
    settings.GOITER_AUTHZ = {"ADD_STRANGERS": False}
    with refused("already belong"):
        authz.grant(roster.ann, "view", roster.doc, by=roster.boss)


def test_paths_may_pass_through_other_tables(tenants):
    authz.register_membership(TeamSeat, user="user", scope="team__org", role="plan__role_name")
    Role.objects.create(name="reader", actions=["view"])
    plan = Plan.objects.create(role_name="reader")
    TeamSeat.objects.create(user=tenants.ann, team=tenants.team, plan=plan)
    TeamSeat.objects.create(user=tenants.bob, team=tenants.team)
    assert may(tenants.ann, "view", tenants.north)
    assert not may(tenants.bob, "view", tenants.north)


@only_on("mysql")
def test_a_foreign_key_spelt_in_another_case_still_names_its_row(roster):
    OrgSeat.objects.create(user=roster.ann, org_id="NORTH")
    assert may(roster.ann, "view", roster.doc)
    assert roster.ann in Group.objects.of(roster.north).members(User)


def test_a_filter_may_read_the_clock_or_match_nothing(tenants):
    in_org = {"user": "user", "scope": "org"}
    authz.register_membership(OrgSeat, **in_org, where=Q(ends_at__gt=Now()), actions="view")
    authz.register_membership(OrgSeat, **in_org, where=Q(pk__in=[]), actions="change")
    authz.register_membership(OrgSeat, **in_org, where=Q(note__contains="%s"), actions="delete")
    OrgSeat.objects.create(user=tenants.ann, org=tenants.north, ends_at=days_from_now(1))
    OrgSeat.objects.create(
        user=tenants.bob, org=tenants.north, ends_at=days_from_now(-1), note="%s"
    )
    for action, expected in (
        ("view", [True, False]),
        ("change", [False] * 2),
        ("delete", [False, True]),
    ):
        assert [may(user, action, tenants.doc) for user in (tenants.ann, tenants.bob)] == expected


def test_a_many_to_many_table_is_a_membership_table(tenants):
    authz.register(Guild)
    authz.register_membership(Guild.members.through, user="user", scope="guild", actions=["view"])
    guild = Guild.objects.create()
    guild.members.add(tenants.ann)
    assert (may(tenants.ann, "view", guild), may(tenants.bob, "view", guild)) == (True, False)


def test_a_write_is_seen_by_the_next_check_in_the_same_request(roster):
    Role.objects.create(name="reader", actions=["view"])
    plan = Plan.objects.create()
    with authz.cached():
        assert not may(roster.ann, "view", roster.doc)
        seat = TeamSeat(user=roster.ann, team=roster.team, role="reader", plan=plan)
        TeamSeat.objects.bulk_create([seat])
        assert may(roster.ann, "view", roster.doc)
        Plan.objects.update(paid=False)
        assert not may(roster.ann, "view", roster.doc)


def test_a_first_check_makes_as_many_queries_as_one_through_a_group(tenants):
    def statements(user):
        authz.can(user, "view", tenants.doc)  # content types are read once in a process
        with CaptureQueriesContext(connection) as queries:
            assert authz.can(user, "view", tenants.doc)
        return [query["sql"] for query in queries]

    group = Group.objects.create(name="readers", scope=tenants.north)
    group.add(tenants.boss)
    authz.grant(group, "view", Doc)
    through_group = statements(tenants.boss)
    assert not any("roster" in statement for statement in through_group)

    register_roster()
    role = Role.objects.create(name="reader", scope=tenants.north, actions=["view"])
    TeamSeat.objects.create(user=tenants.ann, team=tenants.team, role="reader")
    ShelfSeat.objects.create(user=tenants.bob, shelf=tenants.shelf, role=role)
    assert len(statements(tenants.ann)) == len(statements(tenants.bob)) == len(through_group)


def test_checks_after_prefetch_make_no_query(roster, django_assert_num_queries):
    with authz.cached():
        authz.prefetch(roster.boss, [roster.doc, roster.far_doc])
        with django_assert_num_queries(0):
            assert authz.can(roster.boss, "change", roster.doc)
            assert not authz.can(roster.boss, "change", roster.far_doc)


def test_a_list_of_users_can_be_pickled(roster):
    users = User.objects.all()
    users.query = pickle.loads(pickle.dumps(authz.who_can("view", roster.doc).query))
    assert list(users) == [roster.boss]


def test_an_explanation_names_the_row_only_to_whoever_may_view_it(roster):
    seat = OrgSeat.objects.get()
    membership = 'user "boss" is a member of org "north" by '
    assert f'{membership}org seat "{seat.pk}", which gives "*", "manage_access"' in str(
        authz.explain(roster.boss, "change", roster.doc)
    )

    def explained_to(manager):
        context = AccessorContext(roster.boss)
        verdict = evaluate(context, "change", roster.doc)
        disclosure = _ManagerDisclosure(AccessorContext(manager))
        return str(explain_verdict(context, verdict, "change", roster.doc, None, disclosure))

    authz.grant(roster.ann, ["view", "manage_access"], roster.doc)
    assert "Decided by: a rule that you do not manage" in explained_to(roster.ann)
    assert f"{membership}a hidden org seat" in explained_to(roster.boss)
    authz.register(OrgSeat, scope="org")
    assert f'{membership}org seat "{seat.pk}"' in explained_to(roster.boss)


def test_a_seat_elsewhere_puts_a_user_beyond_a_tenants_impersonators(roster):
    authz.register(User, scope=())
    authz.grant(roster.boss, "impersonate", roster.ann, scope=roster.ann)
    assert may(roster.boss, "impersonate", roster.ann)
    seat = OrgSeat.objects.create(user=roster.ann, org=roster.south, active=False)
    assert may(roster.boss, "impersonate", roster.ann)
    seat.active = True
    seat.save()
    assert not may(roster.boss, "impersonate", roster.ann)
