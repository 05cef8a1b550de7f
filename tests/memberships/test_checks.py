"""Mistakes in register_membership() are reported at start-up."""

import pytest
from django.core import checks
from django.core.exceptions import ImproperlyConfigured
from django.db.models import Count, Exists, Q

from goiter_authz import authz
from goiter_authz.models import Role
from tests.helpers import manage
from tests.roster.models import Guild, OrgSeat, Plan, Stewardship, TeamSeat
from tests.roster.tables import register_roster

pytestmark = pytest.mark.usefixtures("registrations")


def messages():
    return checks.run_checks(tags=["goiter_authz"])


def test_sound_tables_pass():
    register_roster()
    assert messages() == []


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"user": "usr"}, "Did you mean 'user'?"),
        ({"user": "team"}, "not at a user"),
        ({"scope": "plan"}, "not registered"),
        ({"scope": "team__shelves"}, "not a foreign key"),
        ({"scope": None}, "not a field path"),
        ({"role": "rol"}, "Did you mean 'role'?"),
        ({"role": "plan"}, "neither text nor"),
        ({"where": {"role": "a"}}, "not a Q"),
        ({"where": Q(activ=True)}, "activ"),
        ({"where": Q(plan="text")}, "expected a number"),
        ({"where": Q(plan__in=Plan.objects.all())}, "subqueries"),
        ({"where": Q(Exists(Plan.objects.all()))}, "subqueries"),
        ({"where": Q(plan__gt=Count("plan__features"))}, "one row at a time"),
    ],
)
def test_a_bad_argument_is_an_error_with_a_hint(arguments, words):
    authz.register_membership(TeamSeat, **{"user": "user", "scope": "team", **arguments})
    (error,) = messages()
    assert error.id == "goiter_authz.E040"
    assert words in error.msg
    assert "roster.TeamSeat" in error.msg
    assert error.hint


def test_a_bad_table_never_answers_a_check(tenants):
    authz.register_membership(TeamSeat, user="user", scope="team", where=Q(activ=True))
    with pytest.raises(ImproperlyConfigured, match="activ"):
        authz.can(tenants.ann, "view", tenants.doc)


@pytest.mark.parametrize("actions", ["view change", ["view_*"], [Role(name="a")], None])
def test_what_is_no_action_is_refused_at_once(actions):
    with pytest.raises(ImproperlyConfigured, match="actions= of"):
        authz.register_membership(OrgSeat, user="user", scope="org", actions=actions)


def test_a_mistyped_action_is_a_warning_or_when_strict_an_error(settings):
    authz.register_membership(OrgSeat, user="user", scope="org", actions=["view", "chnage"])
    (warning,) = messages()
    assert (warning.id, "'change'" in warning.msg) == ("goiter_authz.W040", True)
    settings.GOITER_AUTHZ = {"STRICT_ACTIONS": True}
    assert [error.id for error in messages()] == ["goiter_authz.E041"]
    settings.GOITER_AUTHZ = {"STRICT_ACTIONS": True, "ACTIONS": ["chnage"]}
    assert messages() == []


def test_the_check_command_finds_a_roles_name_among_the_actions(db):
    Role.objects.create(name="accountant", actions=["view"])
    authz.register_membership(OrgSeat, user="user", scope="org", actions=["accountant"])
    assert "Did you mean the role" in manage("check")


@pytest.mark.parametrize(("where", "ids"), [(None, ["goiter_authz.W041"]), (Q(removed=False), [])])
def test_rows_that_only_a_manager_hides_are_warned_of(where, ids):
    authz.register(Guild)
    authz.register_membership(Stewardship, user="user", scope="guild", where=where)
    assert [message.id for message in messages()] == ids


@pytest.mark.parametrize(
    ("owner", "ids"),
    [
        ("stewards", ["goiter_authz.W042"]),
        ("stewardship__user", ["goiter_authz.W042"]),
        ("members", []),
    ],
)
def test_hidden_links_on_an_owner_path_are_warned_of(owner, ids):
    authz.register(Guild, owner=owner)
    assert [message.id for message in messages()] == ids
