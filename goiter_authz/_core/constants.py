"""The constants and small values of the public API."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from enum import Enum
from typing import Final, TypeAlias

from django.contrib.auth.base_user import AbstractBaseUser
from django.contrib.auth.models import AnonymousUser
from django.db.models import Model

from goiter_authz._core.operator import Operator


class _Constant(Enum):
    def __repr__(self) -> str:
        return self.name

    __str__ = __repr__


class Root(_Constant):
    ROOT = "root"


class Everything(_Constant):
    EVERYTHING = "everything"


class Audience(_Constant):
    AUTHENTICATED = "authenticated"
    ANYONE = "anyone"


class AnyField(_Constant):
    ANY_FIELD = "any field"


class Omitted(_Constant):
    OMITTED = "omitted"


ROOT: Final = Root.ROOT
EVERYTHING: Final = Everything.EVERYTHING
AUTHENTICATED: Final = Audience.AUTHENTICATED
ANYONE: Final = Audience.ANYONE
ANY_FIELD: Final = AnyField.ANY_FIELD
OMITTED: Final = Omitted.OMITTED

Accessor: TypeAlias = AbstractBaseUser | AnonymousUser | Operator
Scope: TypeAlias = Model | Root
FieldNames: TypeAlias = Iterable[str] | AnyField


@dataclass(frozen=True)
class ViaGroup:
    """A way to a scope: the object lies in each ``model`` whose own group holds it."""

    model: type[Model]


@dataclass(frozen=True, init=False)
class Fields:
    """Field names, as the last element of a target."""

    _names: tuple[str, ...]

    def __init__(self, *names: str) -> None:
        object.__setattr__(self, "_names", names)

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)

    def __repr__(self) -> str:
        return f"Fields({', '.join(map(repr, self._names))})"
