"""Paths such as ``resource::project::name``, and what they may touch."""

import inspect
import re
from collections.abc import Iterator, Mapping
from functools import lru_cache
from typing import Any, NamedTuple

from django.db.models import Manager, Model, QuerySet, TextField

from goiter_authz._core.registry import get_model_config, registry_listeners
from goiter_authz._core.wording import did_you_mean
from goiter_authz._languages.conditions.value_types import ConditionError, ValueType, kind_of_field

USER, RESOURCE, CONTEXT = "user", "resource", "context"
MAX_STEPS = 8

_WELL_FORMED = re.compile(r"(user|resource)(::\w+)*|context::now")
_MEANT_AS_PATH = re.compile(r"::|^\s*(user|resource|context)(\s*:|(\.\w+)+$)", re.IGNORECASE)


class Path(NamedTuple):
    root: str
    steps: tuple[str, ...]

    def __str__(self) -> str:
        return "::".join((self.root, *self.steps))


def is_path(text: object) -> bool:
    return isinstance(text, str) and (text in (USER, RESOURCE) or bool(_MEANT_AS_PATH.search(text)))


def parse_path(text: object) -> Path:
    if not isinstance(text, str) or not _WELL_FORMED.fullmatch(text):
        start = re.split(r"\W", str(text).strip())[0]
        hint = (
            ""
            if start in (USER, RESOURCE)
            else did_you_mean(start, (USER, RESOURCE, "context::now"))
        )
        raise ConditionError(
            f"{text!r:.80} is not a path such as 'user::name', 'resource::project::name' or "
            f"'context::now'.{hint} Text that only looks like one is written "
            '{"literal": "..."}'
        )
    root, *steps = text.split("::")
    if len(steps) > MAX_STEPS:
        raise ConditionError(
            f"a path has at most {MAX_STEPS} steps, and {text!r:.80} has {len(steps)}"
        )
    return Path(root, tuple(steps))


class ResolvedPath(NamedTuple):
    """A path laid over a model: so far through columns, and from there on in Python."""

    model: type[Model]
    hops: tuple[Any, ...]  # relations
    field: Any  # None where an attribute follows the hops
    rest: tuple[str, ...] = ()

    @property
    def lookup(self) -> str:
        return "__".join(
            [hop.name for hop in self.hops] + ([self.field.attname] if self.field else [])
        )

    @property
    def end(self) -> Any:
        """The field whose type the values have."""
        field = self.field
        while field and field.is_relation:
            field = field.target_field
        return getattr(field, "output_field", field)

    @property
    def kind(self) -> ValueType | None:
        """None where SQL cannot follow."""
        return kind_of_field(self.end) if self.field else None

    @property
    def is_to_many(self) -> bool:
        return any(hop.many_to_many or hop.one_to_many for hop in self.hops)


# Stands in where the user model has no "service" of its own. Only operators have a value in it.
SERVICE: Any = TextField(name="service")


def user_route(model: type[Model], steps: tuple[str, ...]) -> ResolvedPath:
    try:
        return route(model, steps)
    except ConditionError:
        if steps != (SERVICE.name,):
            raise
        return ResolvedPath(model, (), SERVICE)


def is_service(way: ResolvedPath) -> bool:
    return not way.hops and [*([way.field.name] if way.field else ()), *way.rest] == [SERVICE.name]


@lru_cache(maxsize=4096)
def route(model: type[Model], steps: tuple[str, ...]) -> ResolvedPath:
    hops: list[Any] = []
    here = model
    for number, name in enumerate(steps):
        rest = steps[number + 1 :]
        if name == "password":
            raise ConditionError("a rule may not read a password")
        fields, config = _fields(here), get_model_config(here)
        if (field := fields.get(name)) is None:
            attributes = config.attributes if config else frozenset()
            if name not in attributes:
                hint = did_you_mean(name, {*fields, *attributes} - {"password"})
                raise ConditionError(
                    f"{here._meta.label} has no field {name!r}, and attributes= does not list "
                    f"it.{hint}"
                )
            if getattr(getattr(here, name, None), "alters_data", False):
                raise ConditionError(f"a rule may not call {name}(), which changes data")
            return ResolvedPath(model, tuple(hops), None, steps[number:])
        # By name, a foreign key stands for the row; by attname or as pk, for its column.
        is_column = not field.is_relation or (field.concrete and name != field.name)
        if is_column or (not rest and _holds_primary_key(field)):
            found = ResolvedPath(model, tuple(hops), field, rest)
            if rest and found.kind:
                raise ConditionError(
                    f"{name!r} of {here._meta.label} is no relation, so it has no {rest[0]!r}"
                )
            return found
        hops.append(field)
        here = field.related_model
    return ResolvedPath(model, tuple(hops), here._meta.pk)


registry_listeners.append(route.cache_clear)


def _holds_primary_key(field: Any) -> bool:
    return bool(field.concrete and not field.many_to_many and field.target_field.primary_key)


def _fields(model: type[Model]) -> dict[str, Any]:
    found: dict[str, Any] = {"pk": model._meta.pk}
    fields: Any = model._meta.get_fields()
    for field in fields:
        if field.is_relation and field.related_model is None:
            continue  # a generic key leads to no one model
        found[field.name] = field
        if field.concrete:
            found[field.attname] = field
        elif hasattr(field, "get_accessor_name"):
            found.setdefault(field.get_accessor_name(), field)
    return found


def follow(value: Any, steps: tuple[str, ...]) -> Iterator[Any]:
    """The values at the end of some steps, read from Python objects."""
    if isinstance(value, Manager):
        value = value.all()
    if isinstance(value, list | tuple | set | frozenset | QuerySet) or inspect.isgenerator(value):
        for each in value:
            yield from follow(each, steps)
    elif value is None:
        return
    elif not steps:
        yield value.pk if isinstance(value, Model) else value
    elif isinstance(value, Mapping):
        yield from follow(value.get(steps[0]), steps[1:])
    elif isinstance(value, Model):
        yield from _follow_model(value, route(value.__class__, steps))
    else:
        raise ConditionError(f"a {type(value).__name__} has no {steps[0]!r} that a rule may read")


def _follow_model(obj: Model, way: ResolvedPath) -> Iterator[Any]:
    objects = [obj]
    for hop in way.hops:
        objects = [each for one in objects for each in _related(one, hop)]
    for each in objects:
        if way.field:
            yield from follow(getattr(each, way.field.attname), way.rest)
        else:
            yield from read_attribute(each, way.rest)


def _related(obj: Model, hop: Any) -> list[Model]:
    name = hop.get_accessor_name() if hasattr(hop, "get_accessor_name") else hop.name
    if hop.many_to_many or hop.one_to_many:
        return [] if obj._state.adding else list(getattr(obj, name).all())
    related = getattr(obj, name, None)  # a missing row raises an AttributeError
    return [] if related is None else [related]


def read_attribute(obj: Model, steps: tuple[str, ...]) -> Iterator[Any]:
    value = getattr(obj, steps[0])
    yield from follow(value() if inspect.isroutine(value) else value, steps[1:])
