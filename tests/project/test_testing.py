"""The helpers for users' tests, and the types that users see."""

import asyncio
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
from django.contrib.auth.models import AnonymousUser

from example_project.billing.models import Invoice
from goiter_authz import authz, testing
from tests.helpers import CHECKOUT, may, only_on
from tests.zoo.models import Tag


def is_open():
    return authz.can(AnonymousUser(), "view", Tag)


def test_allow_all_covers_checks_and_lists_while_it_lasts(world):
    authz.deny(world.ann, "*", world.web_bill)
    with authz.cached():
        with testing.allow_all():
            assert may(world.ann, "delete", world.web_bill)
            assert Invoice.objects.for_user(world.ann).count() == 3
        assert not may(world.ann, "delete", world.web_bill)
    assert testing.allow_all()(is_open)()


def test_allow_all_is_a_fixture(allow_all):
    assert is_open()


def test_allow_all_reaches_no_other_thread_or_task():
    async def later(go):
        await go.wait()
        return is_open()

    async def story():
        during, after = asyncio.Event(), asyncio.Event()
        beside = asyncio.create_task(later(during))
        with testing.allow_all():
            outliving = asyncio.create_task(later(after))
            during.set()
            assert not await beside
            with ThreadPoolExecutor() as pool:
                assert not pool.submit(is_open).result()
        after.set()
        assert not await outliving

    asyncio.run(story())


def test_a_failed_assertion_prints_the_explanation(world):
    authz.grant(world.ann, "view", world.web_bill)
    testing.assert_can(world.ann, "view", world.web_bill)
    testing.assert_cannot(world.bob, "view", world.web_bill)
    with pytest.raises(AssertionError, match="No rule allows it"):
        testing.assert_can(world.bob, "view", world.web_bill)
    with pytest.raises(AssertionError, match="Decided by: Allow"):
        testing.assert_cannot(world.ann, "view", world.web_bill)


CALLS = """
from django.contrib.auth.models import User
from goiter_authz import authz

def calls(user: User) -> None:
    authz.can(user, "view", user, fields=["email"])
    authz.check(user).target(User, {user}).action("view").require()
    authz.permitted(user, "view", User).get().email
    authz.can("view", user)  # wrong
    authz.can(user, "view", 7)  # wrong
    authz.grant(user, "view", on="auth.User")  # wrong
    authz.check(user).action()  # wrong
    authz.permitted(user, "view", User).get().colour  # wrong
    authz.rule(effect="refuse")  # wrong

@authz.rule()  # wrong
def forgets(user: User) -> None: ...
"""


@only_on("sqlite")
def test_a_wrong_call_is_a_mypy_error(tmp_path):
    (tmp_path / "calls.py").write_text(CALLS)
    command = [sys.executable, "-m", "mypy", "--follow-imports=silent", tmp_path / "calls.py"]
    out = subprocess.run(command, cwd=CHECKOUT, capture_output=True, text=True).stdout
    found = {int(number) for number in re.findall(r"calls.py:(\d+): error", out)}
    assert found == {n for n, line in enumerate(CALLS.split("\n"), 1) if "# wrong" in line}, out
