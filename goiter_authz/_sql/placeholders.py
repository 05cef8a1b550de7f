"""Parameters whose values are filled in when a statement runs, so that its text can be cached."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass
from datetime import datetime
from functools import cache
from typing import NamedTuple, TypeAlias

from django.db.models import Model

from goiter_authz._databases import Database
from goiter_authz.models._references import content_type_id, own_content_type_id

Arguments: TypeAlias = Mapping[str, Collection[object]]
"""The lists of values for one run of a cached statement, by name."""


class Execution(NamedTuple):
    """One run of a statement.

    A cached statement is shared by all threads, so a placeholder must take the connection and the
    time from here, and never keep those of the builder that made it.
    """

    database: Database
    now: datetime
    arguments: Arguments


@dataclass(frozen=True, eq=False, slots=True)
class Placeholder:
    """Stands for one parameter."""

    fill: Callable[[Execution], object]


@dataclass(frozen=True, eq=False, slots=True)
class ListPlaceholder:
    """Stands for a list of values. The flags are what the statement's text depends on."""

    fill: Callable[[Execution], Collection[object]]
    many: bool  # if not, the list holds exactly one value
    of_integers: bool = False

    @classmethod
    def named(cls, name: str, *, many: bool = True, of_integers: bool = False) -> ListPlaceholder:
        """The list that each run passes under this name."""
        return cls(lambda execution: execution.arguments[name], many, of_integers)

    @classmethod
    def fixed(cls, values: Collection[object]) -> ListPlaceholder:
        """A list that is already known, and is not empty."""
        of_integers = type(next(iter(values))) is int
        return cls(lambda execution: values, len(values) > 1, of_integers)

    def only_value(self) -> Placeholder:
        """The parameter for a list of one value."""
        return Placeholder(lambda execution: next(iter(self.fill(execution))))

    def packed(self) -> Placeholder:
        """The whole list as one parameter."""
        return Placeholder(
            lambda execution: execution.database.list_parameter(self.fill(execution))
        )


Values: TypeAlias = Collection[object] | ListPlaceholder


def _adapt_now(execution: Execution) -> object:
    return execution.database.connection.ops.adapt_datetimefield_value(execution.now)


NOW = Placeholder(_adapt_now)


@cache
def content_type_placeholder(model: type[Model]) -> Placeholder:
    """A model's content type id, which can change while a statement stays cached."""
    return Placeholder(
        lambda execution: content_type_id(model, execution.database.connection.alias)
    )


def own_content_type_placeholder(model: type[Model]) -> Placeholder:
    """The same, but a proxy has its own content type, and not that of its concrete model."""
    return Placeholder(
        lambda execution: own_content_type_id(model, execution.database.connection.alias)
    )


def fill_placeholders(parameters: Iterable[object], execution: Execution) -> tuple[object, ...]:
    """The parameters for one run. A placeholder that occurs many times is worked out once."""
    filled: dict[Placeholder, object] = {}
    values = []
    for parameter in parameters:
        if type(parameter) is not Placeholder:
            values.append(parameter)
            continue
        if parameter not in filled:
            filled[parameter] = parameter.fill(execution)
        values.append(filled[parameter])
    return tuple(values)
