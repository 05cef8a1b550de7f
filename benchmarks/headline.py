"""The everyday work, beside the peers and the floor."""

from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from random import Random

from django.contrib.auth.models import User
from django.db import transaction
from django.db.models import QuerySet
from guardian.shortcuts import assign_perm

from benchmarks import peers
from benchmarks.settings import Switch
from benchmarks.shop.models import Invoice, KeyedInvoice
from benchmarks.timing import Result, figure, race, table
from benchmarks.workload import INVOICES, PROJECTS, USERS, Workload, say
from goiter_authz import authz

VIEW = "shop.view_invoice"


def draw(
    load: Workload, number: int, count: int, model: type = Invoice, twin: bool = False
) -> tuple[User, list]:
    """Another user for each sample, with some invoices of their tenant."""
    Switch.alias = load.alias
    key = number * 7919 % (load.tenants * USERS)
    keys = [load.invoice(key // USERS, n) for n in Random(number).sample(range(INVOICES), count)]
    user = User.objects.get(pk=load.twin(key + 1) if twin else key + 1)
    return user, list(model.objects.filter(pk__in=keys).order_by("pk"))


def page(rows: QuerySet) -> tuple[list, int]:
    return list(rows.order_by("-pk")[:50]), rows.count()


def in_request(work: Callable, *arguments: object) -> object:
    with authz.cached():
        return work(*arguments)


def confirm(load: Workload) -> None:
    say("Comparing answers")
    for number in range(5):
        user, rows = draw(load, number, 100)
        twin, keyed = draw(load, number, 100, KeyedInvoice, twin=True)
        lists = [
            Invoice.objects.for_user(user),
            *(peers.guardian_list(twin, m) for m in (Invoice, KeyedInvoice)),
        ]
        seen, *others = ({row.pk for row in each} for each in lists)
        answers = [
            [user.has_perm(VIEW, row) for row in rows],
            authz.can_each(user, "view", rows),
            [peers.guardian_check(twin, row) for row in rows],
            peers.guardian_each(twin, keyed),
            *(peers.cedar(load, user, rows, batch)() for batch in (False, True)),
        ]
        expected = [row.pk in seen for row in rows]
        if not seen or any(e != seen for e in others) or any(e != expected for e in answers):
            raise SystemExit(f"The libraries disagree about {user}, so no timing counts.")


class Races:
    def __init__(self, large: Workload, small: Workload) -> None:
        self.large, self.small = large, small

    def _run(
        self, count: int, samples: int, ours: Callable, theirs: Callable, floor: Callable
    ) -> dict[str, Result]:
        def sample(
            load: Workload, model: type, work: Callable, shift: int, number: int
        ) -> Callable:
            # Each has users of its own, so that none finds its rows warmed up by another.
            return partial(work, *draw(load, number * 5 + shift, count, model, work is theirs))

        rivals = {
            "goiter_authz": (self.large, Invoice, partial(in_request, ours)),
            "goiter_authz, a tenth of the tenants": (
                self.small,
                Invoice,
                partial(in_request, ours),
            ),
            "guardian": (self.large, Invoice, theirs),
            "guardian, direct keys": (self.large, KeyedInvoice, theirs),
            "floor": (self.large, Invoice, floor),
        }
        return race({k: partial(sample, *v, n) for n, (k, v) in enumerate(rivals.items())}, samples)

    def first_check(self) -> dict[str, Result]:
        return self._run(
            1,
            300,
            lambda user, rows: user.has_perm(VIEW, rows[0]),
            lambda user, rows: peers.guardian_check(user, rows[0]),
            lambda user, rows: Invoice.objects.get(pk=rows[0].pk),
        )

    def hundred_checks(self) -> dict[str, Result]:
        return self._run(
            100,
            60,
            lambda user, rows: authz.can_each(user, "view", rows),
            peers.guardian_each,
            lambda user, rows: list(Invoice.objects.filter(pk__in=[row.pk for row in rows])),
        )

    def page_and_count(self) -> dict[str, Result]:
        return self._run(
            1,
            20,
            lambda user, rows: page(Invoice.objects.for_user(user)),
            lambda user, rows: page(peers.guardian_list(user, type(rows[0]))),
            lambda user, rows: page(
                Invoice.objects.filter(project__account=(user.pk - 1) // USERS + 1)
            ),
        )

    def prefetched_check(self) -> dict[str, Result]:
        def ours(load: Workload, ask: Callable, number: int) -> Callable:
            user, rows = draw(load, number, 100)
            request.close()
            request.enter_context(authz.cached())
            authz.prefetch(user, rows)
            return partial(ask, user, VIEW, rows)

        def cedar(batch: bool, number: int) -> Callable:
            return peers.cedar(self.large, *draw(self.large, number, 100), batch)

        def singly(ask: Callable) -> Callable:
            return lambda user, action, rows: [ask(user, action, row) for row in rows]

        rivals = {
            "goiter_authz": partial(ours, self.large, singly(authz.can)),
            "goiter_authz, by has_perm": partial(ours, self.large, singly(User.has_perm)),
            "goiter_authz, by can_each": partial(ours, self.large, authz.can_each),
            "goiter_authz, a tenth of the tenants": partial(ours, self.small, singly(authz.can)),
            "cedarpy": partial(cedar, False),
            "cedarpy, in one batch": partial(cedar, True),
        }
        with ExitStack() as request:
            return race(rivals, 60, per=100)

    def grant_in_10_tenants(self) -> dict[str, Result]:
        return self._grant({"project_id__lte": 10 * PROJECTS})

    def grant_in_all_tenants(self) -> dict[str, Result]:
        return self._grant({"pk__lte": 10_000})

    def _grant(self, which: dict[str, int]) -> dict[str, Result]:
        """Of 10,000 objects, in one call."""

        def sample(model: type, write: Callable, number: int) -> Callable:
            Switch.alias = "default"
            undo.close()
            undo.enter_context(transaction.atomic())
            undo.callback(transaction.set_rollback, True)
            return partial(
                write, User.objects.create(username="new"), list(model.objects.filter(**which))
            )

        def theirs(user: User, rows: list) -> object:
            return assign_perm(peers.permission(type(rows[0])), user, rows)

        rivals = {
            "goiter_authz": partial(
                sample, Invoice, lambda user, rows: authz.grant(user, "view", rows)
            ),
            "guardian": partial(sample, Invoice, theirs),
            "guardian, direct keys": partial(sample, KeyedInvoice, theirs),
        }
        with ExitStack() as undo:
            return race(rivals, 5)


NAMES = (
    "first_check",
    "hundred_checks",
    "prefetched_check",
    "page_and_count",
    "grant_in_10_tenants",
    "grant_in_all_tenants",
)


def report(large: Workload, small: Workload, names: list[str]) -> str:
    confirm(large)
    rows = []
    for name in names:
        say(f"Timing {name}")
        results = getattr(Races(large, small), name)()
        for who, each in results.items():
            ratio = figure(each.median / results["goiter_authz"].median)
            rows.append(
                [name, who, figure(each.median), figure(each.p95), each.queries, each.peak, ratio]
            )
    return table(["Work", "Who", "Median ms", "p95 ms", "Queries", "Peak KiB", "Over ours"], rows)
