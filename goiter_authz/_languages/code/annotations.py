"""Matches values to type annotations by their shape, so that a match can be remembered."""

from collections import abc
from enum import Enum
from types import UnionType
from typing import Any, Literal, NamedTuple, TypeVar, Union, get_args, get_origin

from django.db.models import Model


class TargetSet(tuple[Any, ...]):
    """A set of things in a target, in whatever container it came."""

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, TargetSet)
            and all(a in other for a in self)
            and len(self) == len(other)
        )

    __hash__ = None  # type: ignore[assignment]


class ArgumentType(NamedTuple):
    cls: type
    detail: Any = None  # a class itself, the shapes in a Many, or a word


def argument_type_of(value: object) -> ArgumentType:
    if isinstance(value, type):
        return ArgumentType(type, value)
    if isinstance(value, TargetSet):
        return ArgumentType(TargetSet, frozenset(map(argument_type_of, value)))
    # __class__ sees through request.user's lazy wrapper.
    return ArgumentType(value.__class__, value if isinstance(value, str | Enum) else None)


_CONTAINERS: dict[Any, Any] = {
    **{each: each for each in (set, frozenset, list, tuple)},
    **{abc.Set: set, abc.Sequence: list, abc.Collection: list, abc.Iterable: list},
}


def _options(annotation: Any) -> list[Any]:
    """The members of a union, with aliases and type variables opened up."""
    if isinstance(annotation, TypeVar):
        members = annotation.__constraints__ or (annotation.__bound__ or object,)
    elif get_origin(annotation) in (Union, UnionType):
        members = get_args(annotation)
    elif type(annotation).__name__ == "TypeAliasType":
        members = (annotation.__value__,)
    else:
        return [object if annotation is Any else annotation]
    return [option for member in members for option in _options(member)]


def _inner(option: Any) -> Any:
    return next(iter(get_args(option)), object)


def require_matchable(annotation: Any) -> None:
    for option in _options(annotation):
        origin = get_origin(option) or option
        if origin is type or origin in _CONTAINERS:
            require_matchable(_inner(option))
        elif origin is Literal and all(isinstance(each, str | Enum) for each in get_args(option)):
            continue
        elif origin is not option or not isinstance(option, type) or _is_protocol(option):
            raise TypeError(
                f"{option!r} cannot be matched. Use classes, unions, type[X], set[X] or Literal."
            )
        elif issubclass(option, Model) and option._meta.proxy:
            raise TypeError(
                f"{option.__name__} is a proxy, and the same row can be checked without it. "
                "Annotate with its concrete model."
            )


def require_no_words(annotation: Any) -> None:
    """An action has several spellings, and an annotation would match only one."""
    for option in _options(annotation):
        is_word = isinstance(option, type) and issubclass(option, str) and option is not str
        if is_word or any(isinstance(each, str) for each in get_args(option)):
            raise TypeError("Annotate its action as str, and list the words in actions=.")


def _is_protocol(cls: type) -> bool:
    return bool(getattr(cls, "_is_protocol", False))


def accepts(annotation: Any, shape: ArgumentType) -> bool:
    return any(_accepts(option, shape) for option in _options(annotation))


def _accepts(option: Any, shape: ArgumentType) -> bool:
    origin = get_origin(option) or option
    if origin is Literal:
        return shape.cls is not TargetSet and shape.detail in get_args(option)
    if origin is type:
        return shape.cls is type and accepts(_inner(option), ArgumentType(shape.detail))
    if origin in _CONTAINERS:
        return shape.cls is TargetSet and all(
            accepts(_inner(option), each) for each in shape.detail
        )
    return issubclass(shape.cls, origin)


def as_annotated(annotation: Any, value: object) -> object:
    """A set of things in the container that the rule asks for."""
    if not isinstance(value, TargetSet):
        return value
    option = next(each for each in _options(annotation) if _accepts(each, argument_type_of(value)))
    return _CONTAINERS.get(get_origin(option) or option, set)(value)
