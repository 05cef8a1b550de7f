"""Times rivals in shuffled turns, so that a busy moment of the machine hits them all."""

import statistics
import time
import tracemalloc
from collections.abc import Callable, Mapping
from random import Random
from typing import NamedTuple

from django.db import connections

from benchmarks.settings import Switch

Sample = Callable[[int], Callable[[], object]]
"""Prepares the sample of a number, and gives the work to be timed."""


class Result(NamedTuple):
    median: float  # in milliseconds
    p95: float
    queries: int
    peak: int  # KiB of Python's memory


def _observed(work: Callable[[], object]) -> tuple[int, int]:
    queries = []

    def count(execute: Callable, *arguments: object) -> object:
        queries.append(1)
        return execute(*arguments)

    with connections[Switch.alias].execute_wrapper(count):
        tracemalloc.start()
        work()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    return len(queries), peak // 1024


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def race(rivals: Mapping[str, Sample], samples: int, per: int = 1) -> dict[str, Result]:
    """``per`` is how many operations one sample holds."""
    times: dict[str, list[float]] = {name: [] for name in rivals}
    for number in range(samples + 2):
        for name in Random(number).sample(list(rivals), len(rivals)):
            times[name].append(seconds(rivals[name](number)) * 1000 / per)
    found = {}
    for name, (_first, _second, *taken) in times.items():  # the first two warm the process up
        p95 = sorted(taken)[int(len(taken) * 0.95)]
        found[name] = Result(statistics.median(taken), p95, *_observed(rivals[name](samples + 2)))
    return found


def figure(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def table(head: list[str], rows: list[list[object]]) -> str:
    lines = [head, ["---"] * len(head), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines) + "\n"
