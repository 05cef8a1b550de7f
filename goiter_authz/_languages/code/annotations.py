"""Matches the arguments of a check to the type annotations of a code rule.

Matching looks only at an argument's type, never at the argument, so that a match can be cached.
"""

from __future__ import annotations

from collections import abc
from collections.abc import Callable, Iterable
from enum import Enum
from types import UnionType
from typing import Any, Literal, NamedTuple, TypeVar, Union, get_args, get_origin

from django.db.models import Model


class TargetSet(tuple[object, ...]):
    """A set of elements in a target, whatever container it came in. Order does not count."""

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, TargetSet) or len(self) != len(other):
            return False
        return all(element in other for element in self)

    __hash__ = None  # type: ignore[assignment]


class ArgumentType(NamedTuple):
    """As much about an argument as an annotation can ask."""

    cls: type
    # For a class, the class itself. For a TargetSet, the types of its elements. For text or an
    # enum member, its value, which Literal compares.
    detail: type | frozenset[ArgumentType] | str | Enum | None = None


def argument_type_of(argument: object) -> ArgumentType:
    if isinstance(argument, type):
        return ArgumentType(type, argument)
    if isinstance(argument, TargetSet):
        return ArgumentType(TargetSet, frozenset(argument_type_of(element) for element in argument))
    if isinstance(argument, str | Enum):
        return ArgumentType(argument.__class__, argument)
    # Not type(), since __class__ sees through the lazy wrapper around request.user.
    return ArgumentType(argument.__class__)


# The annotations that accept a TargetSet, and the container that the rule then receives.
_CONTAINERS: dict[object, Callable[[Iterable[object]], object]] = {
    set: set,
    frozenset: frozenset,
    list: list,
    tuple: tuple,
    abc.Set: set,
    abc.Sequence: list,
    abc.Collection: list,
    abc.Iterable: list,
}


def _alternatives(annotation: object) -> list[object]:
    """The members of a union, with aliases and type variables opened up."""
    members: tuple[object, ...]
    if annotation is Any:
        return [object]
    if isinstance(annotation, TypeVar):
        members = annotation.__constraints__ or (annotation.__bound__ or object,)
    elif get_origin(annotation) in (Union, UnionType):
        members = get_args(annotation)
    elif type(annotation).__name__ == "TypeAliasType":  # the "type" statement of Python 3.12
        members = (annotation.__value__,)  # type: ignore[attr-defined]
    else:
        return [annotation]
    alternatives = []
    for member in members:
        alternatives += _alternatives(member)
    return alternatives


def _outer_type(annotation: object) -> object:
    """``set`` for ``set[X]``, and a plain class for itself."""
    return get_origin(annotation) or annotation


def _inner_type(annotation: object) -> object:
    """``X`` for ``set[X]`` or ``type[X]``, and ``object`` where none is given."""
    arguments = get_args(annotation)
    return arguments[0] if arguments else object


def require_matchable(annotation: object) -> None:
    """Raise ``TypeError`` for an annotation that ``accepts`` could not judge."""
    for alternative in _alternatives(annotation):
        outer = _outer_type(alternative)
        if outer is type or outer in _CONTAINERS:
            require_matchable(_inner_type(alternative))
        elif not _is_plain_literal(alternative):
            _require_plain_class(alternative)


def _is_plain_literal(annotation: object) -> bool:
    if get_origin(annotation) is not Literal:
        return False
    return all(isinstance(value, str | Enum) for value in get_args(annotation))


def _require_plain_class(annotation: object) -> None:
    is_protocol = getattr(annotation, "_is_protocol", False)
    if get_origin(annotation) or not isinstance(annotation, type) or is_protocol:
        raise TypeError(
            f"{annotation!r} cannot be matched. Use classes, unions, type[X], set[X] or Literal."
        )
    if issubclass(annotation, Model) and annotation._meta.proxy:
        raise TypeError(
            f"{annotation.__name__} is a proxy, and the same row can be checked without it. "
            "Annotate with its concrete model."
        )


def require_no_action_names(annotation: object) -> None:
    """An action has several spellings, and a Literal or a text enum would match only one."""
    for alternative in _alternatives(annotation):
        is_text_class = isinstance(alternative, type) and issubclass(alternative, str)
        is_text_literal = any(isinstance(value, str) for value in get_args(alternative))
        if is_text_literal or (is_text_class and alternative is not str):
            raise TypeError("Annotate its action as str, and list the words in actions=.")


def accepts(annotation: object, argument: ArgumentType) -> bool:
    """May an argument of this type be passed to a parameter with this annotation?"""
    return any(_accepts(alternative, argument) for alternative in _alternatives(annotation))


def _accepts(alternative: object, argument: ArgumentType) -> bool:
    outer = _outer_type(alternative)
    detail = argument.detail
    if outer is Literal:
        return argument.cls is not TargetSet and detail in get_args(alternative)
    if outer is type:
        return isinstance(detail, type) and accepts(_inner_type(alternative), ArgumentType(detail))
    if outer in _CONTAINERS:
        if not isinstance(detail, frozenset):
            return False
        return all(accepts(_inner_type(alternative), element) for element in detail)
    return isinstance(outer, type) and issubclass(argument.cls, outer)


def as_annotated(annotation: object, argument: object) -> object:
    """The argument as the rule receives it: a TargetSet comes in the container it asks for."""
    if not isinstance(argument, TargetSet):
        return argument
    argument_type = argument_type_of(argument)
    for alternative in _alternatives(annotation):
        if _accepts(alternative, argument_type):
            container = _CONTAINERS.get(_outer_type(alternative), set)
            return container(argument)
    raise TypeError(f"{annotation!r} does not accept this set.")
