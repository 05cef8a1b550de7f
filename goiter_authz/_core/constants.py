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
    """A constant that prints as its bare name. It is an enum so that types can name it."""

    def __repr__(self) -> str:
        return self.name

    __str__ = __repr__


class Root(_Constant):
    """The scope that contains everything, in every tenant."""

    ROOT = "root"


class Everything(_Constant):
    """The target that covers every registered model, and checks that have no target."""

    EVERYTHING = "everything"


class Audience(_Constant):
    """Many accessors at once. Only ``ANYONE`` includes anonymous users and operators."""

    AUTHENTICATED = "authenticated"
    ANYONE = "anyone"


class AnyField(_Constant):
    """As ``fields=``, asks whether at least one field is allowed."""

    ANY_FIELD = "any field"


class Omitted(_Constant):
    """The default of an argument for which leaving it out differs from passing None."""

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
    """A ``scope=`` that needs no foreign key.

    With ``ViaGroup(Project)``, an object lies in each project whose own group,
    ``Group.objects.of(project)``, holds it.
    """

    model: type[Model]


@dataclass(frozen=True, init=False)
class ViaGeneric:
    """A ``scope=`` that follows a ``GenericForeignKey``.

    With ``ViaGeneric("parent", Project, Invoice)``, an object lies in the project or the invoice
    that its ``parent`` names. A parent of any other model is not a scope.
    """

    field: str
    models: tuple[type[Model], ...]

    def __init__(self, field: str, *models: type[Model]) -> None:
        object.__setattr__(self, "field", field)  # plain assignment is refused: it is frozen
        object.__setattr__(self, "models", models)

    def __repr__(self) -> str:
        names = [getattr(model, "__name__", repr(model)) for model in self.models]
        return f"ViaGeneric({', '.join([repr(self.field), *names])})"


@dataclass(frozen=True, init=False)
class Fields:
    """Field names, as the last element of a target: ``target(invoice, Fields("total"))``."""

    _names: tuple[str, ...]

    def __init__(self, *names: str) -> None:
        object.__setattr__(self, "_names", names)  # plain assignment is refused: it is frozen

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)

    def __repr__(self) -> str:
        arguments = ", ".join(repr(name) for name in self._names)
        return f"Fields({arguments})"
