"""Decides whether the accessor may view every registered row that a call has read."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

from django.db.models import Count, Model, Q

from goiter_authz._core.actions import VIEW
from goiter_authz._core.exceptions import NotListable
from goiter_authz._core.registry import is_registered
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._engine.checks.evaluate import evaluate
from goiter_authz._engine.checks.prefetch import prefetch_objects
from goiter_authz._engine.lists.list_objects import permitted_filter
from goiter_authz._guards.reads.queried_rows import QueriedRows
from goiter_authz._guards.reads.recording import Memos, Reads, Recording
from goiter_authz.models._references import unfiltered

_QUERIES_AT_ONCE = 100  # a page of the admin


@dataclass
class Observation:
    """How one call ended, and what it read."""

    reads: Reads
    value: object = None
    error: Exception | None = None

    def result(self) -> object:
        """Return or raise what the call did."""
        if self.error is not None:
            raise self.error
        return self.value


class Observer:
    """Serves one response. Observe a whole page first and then ask, so that the checks batch."""

    def __init__(self, context: AccessorContext) -> None:
        self.context = context
        self._memos: dict[int, Memos] = {}
        # By id(). Holding each query keeps its id from being reused.
        self._verdicts: dict[int, tuple[QueriedRows, bool]] = {}

    def observe(self, row: Model, call: Callable[[], object]) -> Observation:
        """Run code that is given ``row``. What it raises is kept for whoever uses its result."""
        with Recording(self._memos) as recording:
            recording.start(row)
            try:
                value = call()
                if isinstance(value, Iterator) and not hasattr(value, "read"):
                    value = list(value)  # a generator reads only now, and only once
            except Exception as error:
                return Observation(recording.reads, error=error)
        return Observation(recording.reads, value)

    def read_ahead(self, observations: Sequence[Observation]) -> None:
        reads = Reads()
        for observation in observations:
            reads.include(observation.reads)
        if len(reads.rows) > 1:
            prefetch_objects(self.context, _guarded(reads.rows.values()), VIEW)

        queries_by_model: dict[type[Model], list[QueriedRows]] = defaultdict(list)
        for key, queried in reads.queries.items():
            if key not in self._verdicts:
                queries_by_model[queried.model].append(queried)
        for model, queries in queries_by_model.items():
            for start in range(0, len(queries), _QUERIES_AT_ONCE):
                batch = queries[start : start + _QUERIES_AT_ONCE]
                for queried, verdict in zip(batch, self._check_queries(model, batch), strict=True):
                    self._verdicts[id(queried)] = (queried, verdict)

    def read_nothing_hidden(self, observations: Sequence[Observation]) -> bool:
        if self.context.forced_decision:
            return True
        self.read_ahead(observations)
        for observation in observations:
            if not all(self._verdicts[key][1] for key in observation.reads.queries):
                return False
            if not self._may_view_all(_guarded(observation.reads.rows.values())):
                return False
        return True

    def _may_view_all(self, rows: Iterable[Model]) -> bool:
        return all(evaluate(self.context, VIEW, row, None, ()).allowed for row in rows)

    def _check_queries(self, model: type[Model], queries: Sequence[QueriedRows]) -> list[bool]:
        """Does each query pass only viewable rows? One statement answers for all."""
        try:
            viewable = unfiltered(model).filter(permitted_filter(self.context, VIEW, model))
        except NotListable:
            return [self._check_row_by_row(queried) for queried in queries]
        conditions = [Q(pk__in=queried.keys) for queried in queries]
        passed = unfiltered(model).filter(Q(*conditions, _connector=Q.OR))
        hidden = passed.exclude(pk__in=viewable.values("pk"))
        counts = {
            f"authz_hidden_{index}": Count("pk", filter=condition)
            for index, condition in enumerate(conditions)
        }
        totals = hidden.aggregate(**counts)
        return [not totals[name] for name in counts]

    def _check_row_by_row(self, queried: QueriedRows) -> bool:
        rows = list(unfiltered(queried.model).filter(pk__in=queried.keys))
        prefetch_objects(self.context, rows, VIEW)
        return self._may_view_all(rows)


def _guarded(rows: Iterable[Model]) -> list[Model]:
    """A row that is not stored holds only its writer's input."""
    return [row for row in rows if is_registered(row.__class__) and not row._state.adding]
