"""Paths such as ``resource::project::name``: their syntax, and what they may read.

Rules are data that administrators edit, so a path can reach only fields, relations and the
attributes that ``register(attributes=...)`` lists. It can never read a password or change data.
"""

from __future__ import annotations

import inspect
import re
from collections.abc import Iterator, Mapping
from functools import lru_cache, partial
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias, cast

from django.db.models import (
    Field,
    ForeignKey,
    ForeignObjectRel,
    GeneratedField,
    JSONField,
    Manager,
    Model,
    QuerySet,
    TextField,
)

from goiter_authz._core.model_config import get_model_config
from goiter_authz._core.registry import registry_listeners
from goiter_authz._core.wording import did_you_mean
from goiter_authz._languages.conditions.value_types import (
    ConditionError,
    ValueType,
    value_type_of_field,
)

if TYPE_CHECKING:
    ModelField: TypeAlias = Field[Any, Any]
    FieldOrRelation: TypeAlias = ModelField | ForeignObjectRel

# The words that a path can start with.
USER = "user"
RESOURCE = "resource"
CONTEXT = "context"
ITEM = "item"  # only inside "any"

MAX_STEPS = 8

_WELL_FORMED = re.compile(r"(user|resource|item)(::\w+)*|context::\w+")
# Wider than that, so that a mistyped path is an error and not a literal that matches nothing.
_MEANT_AS_PATH = re.compile(r"::|^\s*(user|resource|context)(\s*:|(\.\w+)+$)", re.IGNORECASE)
_MEANT_AS_ITEM = re.compile(r"item$|\s*item(\s*:|(\.\w+)+$)")

# Stands in where the user model has no "service" of its own. Only operators have a value in it.
SERVICE: ModelField = TextField(name="service")


class Path(NamedTuple):
    """A path as it is written."""

    root: str
    steps: tuple[str, ...]

    def __str__(self) -> str:
        return "::".join((self.root, *self.steps))


def is_path(text: object, *, has_item: bool = False) -> bool:
    """Was this meant as a path? It may still be malformed."""
    if not isinstance(text, str):
        return False
    if has_item and _MEANT_AS_ITEM.match(text):
        return True
    return text in (USER, RESOURCE) or bool(_MEANT_AS_PATH.search(text))


def parse_path(text: object) -> Path:
    if not isinstance(text, str) or not _WELL_FORMED.fullmatch(text):
        raise _malformed_path_error(text)
    root, *steps = text.split("::")
    if len(steps) > MAX_STEPS:
        raise ConditionError(
            f"a path has at most {MAX_STEPS} steps, and {text!r:.80} has {len(steps)}"
        )
    return Path(root, tuple(steps))


def _malformed_path_error(text: object) -> ConditionError:
    first_word = re.split(r"\W", str(text).strip())[0]
    hint = ""
    if first_word not in (USER, RESOURCE):
        hint = did_you_mean(first_word, (USER, RESOURCE, "context::now"))
    return ConditionError(
        f"{text!r:.80} is not a path such as 'user::name', 'resource::project::name' or "
        f"'context::now'.{hint} Text that only looks like one is written "
        '{"literal": "..."}'
    )


class ResolvedPath(NamedTuple):
    """A path matched to a model's fields.

    It crosses the relations in ``hops`` and ends at ``field``. Whatever is no column, such
    as an attribute or the keys of a JSON field, is left in ``rest``.
    """

    model: type[Model]
    hops: tuple[FieldOrRelation, ...]
    field: ModelField | None  # None where an attribute follows the hops
    rest: tuple[str, ...] = ()
    item_paths: tuple[ResolvedPath, ...] = ()  # what an "any" reads from each row that it ends at

    @property
    def lookup(self) -> str:
        """The path as the ORM spells it."""
        names = [hop.name for hop in self.hops]
        if self.field:
            names.append(self.field.attname)
        return "__".join(names)

    @property
    def end(self) -> ModelField | None:
        """The field whose type the values have. For a foreign key, that is the key it holds."""
        field = self.field
        while isinstance(field, ForeignKey):
            field = field.target_field
        if isinstance(field, GeneratedField):
            return cast("ModelField", field.output_field)
        return field

    @property
    def value_type(self) -> ValueType | None:
        """The type of the values, or None where only the values themselves can tell."""
        if self.field is None:
            return None
        return value_type_of_field(self.end)

    @property
    def end_model(self) -> type[Model]:
        """The model that the hops lead to."""
        if not self.hops:
            return self.model
        return cast(type[Model], self.hops[-1].related_model)

    @property
    def is_json(self) -> bool:
        """Does it end at a JSON field that gives Python just what the database holds?"""
        field = self.end
        if not isinstance(field, JSONField) or field.decoder is not None:
            return False
        return type(field).from_db_value is JSONField.from_db_value

    @property
    def is_to_many(self) -> bool:
        return any(hop.many_to_many or hop.one_to_many for hop in self.hops)


def resolve_user_path(model: type[Model], steps: tuple[str, ...]) -> ResolvedPath:
    """Like ``resolve_path``, and ``user::service`` is always known."""
    try:
        return resolve_path(model, steps)
    except ConditionError:
        if steps != (SERVICE.name,):
            raise
        return ResolvedPath(model, (), SERVICE)


def is_service(path: ResolvedPath) -> bool:
    """Is this ``user::service``, whether or not the user model has a field of that name?"""
    if path.hops:
        return False
    if path.field:
        return path.field.name == SERVICE.name and not path.rest
    return path.rest == (SERVICE.name,)


@lru_cache(maxsize=4096)
def resolve_path(model: type[Model], steps: tuple[str, ...]) -> ResolvedPath:
    """Match the steps to fields, or raise ``ConditionError``. A path to a row gives its key."""
    hops: list[FieldOrRelation] = []
    current_model = model
    for position, name in enumerate(steps):
        rest = steps[position + 1 :]
        if name == "password":
            raise ConditionError("a rule may not read a password")

        field = _fields_by_name(current_model).get(name)
        if field is None:
            _require_readable_attribute(current_model, name)
            return ResolvedPath(model, tuple(hops), None, steps[position:])

        if isinstance(field, Field) and _ends_at_column(field, name, rest):
            path = ResolvedPath(model, tuple(hops), field, rest)
            if rest and path.value_type:
                raise ConditionError(
                    f"{name!r} of {current_model._meta.label} is no relation, so it has no "
                    f"{rest[0]!r}"
                )
            return path

        hops.append(field)
        current_model = cast(type[Model], field.related_model)
    return ResolvedPath(model, tuple(hops), current_model._meta.pk)


registry_listeners.append(resolve_path.cache_clear)


def _require_readable_attribute(model: type[Model], name: str) -> None:
    config = get_model_config(model)
    attributes = config.attributes if config else frozenset()
    if name not in attributes:
        hint = did_you_mean(name, {*_fields_by_name(model), *attributes} - {"password"})
        raise ConditionError(
            f"{model._meta.label} has no field {name!r}, and attributes= does not list it.{hint}"
        )
    if getattr(getattr(model, name, None), "alters_data", False):
        raise ConditionError(f"a rule may not call {name}(), which changes data")


def _ends_at_column(field: ModelField, name: str, rest: tuple[str, ...]) -> bool:
    """Does this step name a column of its own table, so that no join is needed?"""
    if not field.is_relation:
        return True
    if not isinstance(field, ForeignKey):
        return False
    if name != field.name:  # "project_id", or "pk" where the key is a one-to-one field
        return True
    # A path that ends at a related row means its primary key, which this column may hold already.
    return not rest and field.target_field.primary_key


def _fields_by_name(model: type[Model]) -> dict[str, FieldOrRelation]:
    """The fields and relations, under each name that a path may call them by."""
    fields: dict[str, FieldOrRelation] = {"pk": model._meta.pk}
    for field in model._meta.get_fields():
        if field.is_relation and field.related_model is None:
            continue  # a generic foreign key leads to no one model
        fields[field.name] = field
        if isinstance(field, ForeignObjectRel):
            fields.setdefault(str(field.get_accessor_name()), field)
        elif field.concrete:
            fields[field.attname] = field
    return fields


def follow_steps(value: object, steps: tuple[str, ...]) -> Iterator[object]:
    """The values at the end of some steps, read from Python objects. A missing one gives none."""
    if isinstance(value, Manager):
        value = value.all()
    if value is None:
        return
    if isinstance(value, list | tuple | set | frozenset | QuerySet) or inspect.isgenerator(value):
        for element in value:
            yield from follow_steps(element, steps)
    elif not steps:
        yield value.pk if isinstance(value, Model) else value
    elif isinstance(value, Mapping):
        yield from follow_steps(value.get(steps[0]), steps[1:])
    elif isinstance(value, Model):
        yield from _follow_from_instance(value, resolve_path(value.__class__, steps))
    else:
        raise ConditionError(f"a {type(value).__name__} has no {steps[0]!r} that a rule may read")


def _follow_from_instance(instance: Model, path: ResolvedPath) -> Iterator[object]:
    rows = [instance]
    for hop in path.hops:
        reached = []
        for row in rows:
            reached += _related_rows(row, hop)
        rows = reached
    for row in rows:
        if path.field:
            yield from follow_steps(getattr(row, path.field.attname), path.rest)
        else:
            yield from read_attribute(row, path.rest)


def _related_rows(row: Model, hop: FieldOrRelation) -> list[Model]:
    name = str(hop.get_accessor_name()) if isinstance(hop, ForeignObjectRel) else hop.name
    if hop.many_to_many or hop.one_to_many:
        if row._state.adding:
            return []
        return list(getattr(row, name).all())
    related = getattr(row, name, None)  # a missing row raises an AttributeError
    if related is None:
        return []
    return [related]


def read_attribute(instance: Model, steps: tuple[str, ...]) -> Iterator[object]:
    """Read the attribute that the first step names, calling it if it is a method, and go on."""
    value = getattr(instance, steps[0])
    if inspect.isroutine(value) or isinstance(value, partial):  # as get_status_display is
        value = value()
    yield from follow_steps(value, steps[1:])
