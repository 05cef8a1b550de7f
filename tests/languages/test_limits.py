"""Input beyond a limit is refused with the limit. Stored rows beyond one are still read."""

import pytest

from example_project.billing.models import Invoice
from goiter_authz import authz
from goiter_authz._languages import limits
from goiter_authz._languages.files.rule_file_parser import parse_rule_data
from goiter_authz.authz import PolicyError
from goiter_authz.models import Group, Role, RoleAccess
from goiter_authz.models._references import unfiltered
from goiter_authz.operators import InvalidToken, Verifier, build_header, parse_header
from tests.helpers import ROLE_REGISTRY, SIGNING_KEY, TOKEN_NAMES, make_fetcher, may, refused
from tests.zoo.models import Doc


def nested(depth, wrap=lambda inner: [inner]):
    value = "x"
    for _ in range(depth):
        value = wrap(value)
    return value


def holding_itself():
    value = []
    value.append(value)
    return value


@pytest.mark.parametrize(
    "make",
    [lambda: nested(2000), lambda: nested(2000, lambda inner: {"equal": inner}), holding_itself],
)
def test_deep_input_is_refused_wherever_it_goes(world, make):
    deep = make()
    for term in ("conditions", "fields"):
        with refused("levels deep"):
            authz.grant(world.ann, "view", world.web_bill, **{term: [deep]})
    for term in ("description", "priority", "expires_at"):
        with refused():
            authz.deny(world.ann, "view", world.web_bill, **{term: deep})
    with refused("levels deep"):
        authz.grant(world.ann, [deep], world.web_bill)
    with refused("levels deep"):
        Group.objects.create(name="deep", metadata=deep)
    with refused("levels deep"):
        Role.objects.create(name="deep", actions=deep)
    with pytest.raises(PolicyError, match="levels deep"):
        parse_rule_data("store", [{"conditions": deep}])


def test_large_input_is_refused_and_the_limit_itself_is_accepted(world):
    def describe(length):
        authz.grant(world.ann, "view", world.web_bill, description="x" * length)

    def annotate(length):
        Group.objects.create(name="noted", metadata="x" * (length - len('""')))

    def list_actions(count):
        Role.objects.create(name="busy", actions=[f"a{number}" for number in range(count)])

    for write, limit in (
        (describe, limits.MAX_DESCRIPTION_LENGTH),
        (annotate, limits.MAX_METADATA_LENGTH),
        (list_actions, limits.MAX_ROLE_ACTIONS),
    ):
        with refused(f"at most {limit:,}"):
            write(limit + 1)
        write(limit)

    long_text = [{"equal": {"user::service": ["x" * limits.MAX_CONDITIONS_LENGTH]}}]
    with refused("at most 4,000,000"):
        authz.grant(world.ann, "view", Invoice, scope=world.acme, conditions=long_text)
    huge_number = [{"equal": {"resource::is_long": [10**5000]}}]
    with refused("too large"):
        authz.grant(world.ann, "view", Doc, scope=authz.ROOT, conditions=huge_number)


def test_stored_rows_beyond_the_limits_still_decide(world):
    group, role = Group.objects.create(name="old"), Role.objects.create(name="old")
    authz.grant(group, role, world.web_bill)
    unfiltered(Group).update(metadata="x" * (limits.MAX_METADATA_LENGTH + 1))
    unfiltered(Role).update(actions=["view", *map(str, range(limits.MAX_ROLE_ACTIONS))])
    unfiltered(RoleAccess).update(description="x" * (limits.MAX_DESCRIPTION_LENGTH + 1))
    group.add(world.ann)
    assert may(world.ann, "view", world.web_bill)
    assert authz.revoke(group, role, world.web_bill) == 1


def test_a_token_that_is_issued_can_be_used():
    roles = [f"support_role_{number:03}" for number in range(400)]
    with pytest.raises(InvalidToken, match=r"400 roles.*at most 8,000"):
        make_fetcher().fetch("op-7", roles)
    header = build_header("s" * 128, make_fetcher().fetch("op-7", roles[:300]))
    verifier = Verifier(ROLE_REGISTRY, keys={"k1": SIGNING_KEY}, **TOKEN_NAMES)
    assert verifier.verify(parse_header(header)["operator-token"]).roles == set(roles[:300])
    with pytest.raises(InvalidToken, match="8,192 characters"):
        verifier.verify("x" * 9000)
