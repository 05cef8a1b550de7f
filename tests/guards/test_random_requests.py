"""Random users send random requests to the example's API and admin, under random policies.

Whatever they send, three laws hold (see laws.py):

1. No response holds a marker that the user may not view.
2. No row changes that the user may not change.
3. A user without ``manage_access`` never becomes the owner of an existing row, takes one to another
   tenant, or gets out from under an unconditional deny.

``REQUESTS`` says how many to send, and ``SEED`` which world to start from. Each world takes 200
requests and the next has the next seed, so give runs that should differ seeds that are far apart:

    REQUESTS=50000 SEED=1000 pytest -n0 -s tests/guards/test_random_requests.py -k laws_hold
"""

import logging
import os
import time
from collections import Counter

import pytest

from tests.guards.driver import NO_CRASH, REQUESTS_PER_WORLD, WEIGHTS, open_site
from tests.guards.switches import SWITCHES, switched_off

REQUESTS = int(os.environ.get("REQUESTS", "600"))
SEED = int(os.environ.get("SEED", "0"))

# A share says little about fewer requests than this.
SMALLEST_SAMPLE = 40
WORLDS_TO_SEARCH = 200
REQUESTS_TO_SEARCH_PER_WORLD = 10


@pytest.fixture(autouse=True)
def example_site(db, example_settings, settings):
    settings.DEBUG_PROPAGATE_EXCEPTIONS = True
    logging.disable(logging.WARNING)  # Django logs each refusal, and pytest would keep them all
    yield
    logging.disable(logging.NOTSET)


class Tally:
    def __init__(self):
        self.statuses = Counter()
        self.sent = Counter()
        self.succeeded = Counter()
        self.failure_counts = Counter()
        self.first_failures = {}
        self._started = time.process_time()

    def add(self, outcome, world):
        request = outcome.request
        self.statuses[request.door, request.method, outcome.status] += 1
        for kind in (request.kind, "all writes" if request.is_write else "all reads"):
            self.sent[request.door, kind] += 1
            self.succeeded[request.door, kind] += outcome.succeeded
        for law in {law for law, _how in outcome.broken_laws}:
            sort = (law, request.door, request.kind)
            self.failure_counts[sort] += 1
            self.first_failures.setdefault(sort, (outcome, world))

    def summary(self):
        seconds = time.process_time() - self._started
        lines = [f"{self.statuses.total()} requests from SEED={SEED}, in {seconds:.0f} s of CPU"]
        for (door, method, status), number in sorted(self.statuses.items()):
            lines.append(f"{door:6}{method:8}{status} {number:7}")
        for (door, kind), sent in sorted(self.sent.items()):
            lines.append(f"{door:6}{kind:16}{self.succeeded[door, kind]:6} of {sent:6} succeeded")
        return "\n".join(lines)

    def failures(self):
        """The first failure of each sort, and then the policies under which those happened."""
        reports = []
        worlds = {}
        for sort, (outcome, world) in self.first_failures.items():
            reports.append(f"{self.failure_counts[sort]} like this. {outcome.describe()}")
            reports.append(
                f"To replay it: SEED={outcome.seed} REQUESTS={outcome.number + 1} "
                "pytest -n0 tests/guards/test_random_requests.py -k laws_hold"
            )
            worlds[outcome.seed] = world
        reports += [f"SEED={seed}\n{world.describe()}" for seed, world in worlds.items()]
        return "\n\n".join(reports)


def test_the_three_laws_hold():
    tally = Tally()
    for seed, sent in enumerate(range(0, REQUESTS, REQUESTS_PER_WORLD), start=SEED):
        with open_site(seed) as site:
            for number in range(min(REQUESTS_PER_WORLD, REQUESTS - sent)):
                tally.add(site.send(number), site.world)
    print(f"\n{tally.summary()}")
    if tally.first_failures:
        pytest.fail(tally.failures(), pytrace=False)

    # Refusing everything would keep the laws too.
    for (door, kind), sent in tally.sent.items():
        share = tally.succeeded[door, kind] / sent
        if sent >= SMALLEST_SAMPLE and kind.startswith("all "):
            assert 0.2 < share < 0.97, (door, kind)
        elif sent >= SMALLEST_SAMPLE:
            assert share > 0.05, (door, kind)


def test_every_kind_of_request_succeeds_for_somebody():
    """A short run sends too few of the rarer kinds to tell."""
    waiting = list(WEIGHTS)
    for seed in range(WORLDS_TO_SEARCH):
        with open_site(seed) as site:
            waiting = [make for make in waiting if not succeeds_soon(site, make)]
        if not waiting:
            return
    pytest.fail(f"These never succeeded: {waiting}")


def succeeds_soon(site, make):
    for number in range(REQUESTS_TO_SEARCH_PER_WORLD):
        outcome = site.send(number, make)
        assert not outcome.broken_laws, outcome.describe()
        if outcome.succeeded:
            return True
    return False


def shows_the_need_for(switch, site, number):
    """Does the request break the switch's law without the guard, and no law with it?"""
    with switched_off(*switch.guards, *switch.backups):
        laws = {law for law, _how in site.send(number, switch.make_request).broken_laws}
    if switch.law not in laws or NO_CRASH in laws:
        return False
    with switched_off(*switch.backups):
        return not site.send(number, switch.make_request).broken_laws


@pytest.mark.parametrize("name", SWITCHES)
def test_a_law_breaks_without_the_guard(name):
    switch = SWITCHES[name]
    pinned_seed, pinned_number = switch.pin
    with open_site(pinned_seed) as site:
        if shows_the_need_for(switch, site, pinned_number):
            return

    # The pin is stale, as it will be after any change to how worlds or requests are made up.
    for seed in range(WORLDS_TO_SEARCH):
        with open_site(seed) as site:
            for number in range(REQUESTS_TO_SEARCH_PER_WORLD):
                if shows_the_need_for(switch, site, number):
                    print(f"\nPin {name!r} to {seed, number}")
                    return
    pytest.fail(f"No request broke a law without the guard: {name}.")
