"""What a manager holds only in the present context is not theirs to give."""

import pytest
from django.utils import timezone

from goiter_authz import authz
from goiter_authz.authz import EVERYTHING, ROOT
from goiter_authz.models import Group
from tests.helpers import days_from_now, refused

FLAG = {"equal": {"context::flag": [True]}}


@pytest.fixture(autouse=True)
def manager(world):
    """Ann manages everything, but only with the flag, which is set."""
    authz.grant(world.ann, "manage_access", EVERYTHING, scope=ROOT, conditions=[FLAG])
    with authz.use_context(flag=True, origin="10.0.0.1"):
        yield


def give(world, action="view", **terms):
    return authz.grant(world.bob, action, world.web_bill, by=world.ann, **terms)


def test_managing_is_checked_in_the_present_context_but_not_passed_on(world):
    authz.grant(world.ann, "view", world.web_bill)
    with authz.use_context(flag=False), refused("needs manage_access"):
        give(world)
    assert give(world)
    with refused("do not hold it"):
        give(world, "manage_access")


@pytest.mark.parametrize(
    "condition",
    [
        FLAG,
        {"in_network": {"context::origin": ["10.0.0.0/8"]}},
        {"greater_or_equal": {"context::time_of_day": ["00:00"]}},
        {"less_or_equal": {"context::weekday": [7]}},
    ],
    ids=str,
)
def test_an_allow_that_needs_context_is_given_only_with_its_condition(world, condition):
    authz.grant(world.ann, "view", world.web_bill, conditions=[condition])
    assert authz.can(world.ann, "view", world.web_bill)
    readers = Group.objects.create(name="readers", scope=world.acme)
    authz.grant(readers, "view", world.web_bill)
    with refused("do not hold it"):
        give(world)
    with refused("do not hold it"):
        give(world, conditions=[{"exists": {"context::flag": [True]}}])
    with refused("do not hold it"):
        readers.add(world.ann, by=world.ann)
    assert give(world, conditions=[condition])


@pytest.mark.parametrize(
    "condition",
    [
        {"equal": {"context::flag": [False]}},
        {"equal": {"context::time_of_day": ["03:00"]}},
        {"equal": {"context::now": ["2900-01-01T00:00Z"]}},
        {
            "greater_than": {"context::now": ["2900-01-01T00:00Z"]},
            "less_than": {"context::now": ["2901-01-01T00:00Z"]},
        },
    ],
    ids=str,
)
def test_a_deny_that_could_apply_in_another_request_counts(world, condition):
    authz.grant(world.ann, "view", world.web_bill)
    (deny,) = authz.deny(world.ann, "view", world.web_bill, conditions=[condition])
    assert authz.can(world.ann, "view", world.web_bill)
    with refused("cannot give"):
        give(world)
    deny.delete()
    assert give(world)


def test_a_deny_on_the_clock_does_not_count_outside_the_time_given(world):
    authz.grant(world.ann, "view", world.web_bill)
    later = {"greater_than": {"context::now": [days_from_now(9)]}}
    earlier = {"less_than": {"context::now": [timezone.now()]}}
    for condition in (later, earlier):
        authz.deny(world.ann, "view", world.web_bill, conditions=[condition])
    assert give(world, expires_at=days_from_now(8))


def test_a_code_rule_cannot_carry_the_context_into_a_grant(world, code_rules):
    authz.grant(world.ann, "view", world.acme, conditions=[FLAG])

    @authz.rule(actions=["view"])
    def follows_the_account(user: type(world.ann), model: type[type(world.web_bill)]) -> bool:
        return authz.can(user, "view", world.acme)

    assert authz.can(world.ann, "view", world.web_bill)
    with refused("do not hold it"):
        give(world)


def test_a_gap_between_two_allows_on_the_clock_is_not_given(world):
    until = {"less_than": {"context::now": [days_from_now(2)]}}
    again_from = {"greater_than": {"context::now": [days_from_now(5)]}}
    for condition in (until, again_from):
        authz.grant(world.ann, "view", world.web_bill, conditions=[condition])
    with refused("cannot give"):
        give(world, expires_at=days_from_now(8))
    assert give(world, expires_at=days_from_now(1))
