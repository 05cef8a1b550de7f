"""Where a rule came from. Explanations name the origin, and delegation tells rules apart by it.

Origins that need higher layers are defined there: ``CodeRule``, ``QueryRuleOrigin`` and
``ResolvedFileRule``.
"""

from dataclasses import dataclass

from goiter_authz._core.owners import OwnerRelation


class Origin:
    """The base of all origins. ``str()`` names the rule in logs and errors."""

    __slots__ = ()


@dataclass(frozen=True, slots=True)
class StoredRow(Origin):
    """A row of the ``RoleAccess`` table."""

    id: int

    def __str__(self) -> str:
        return f"stored rule {self.id}"


@dataclass(frozen=True, slots=True)
class Ownership(Origin):
    """The allow that an object's owner holds without any stored rule."""

    owner: OwnerRelation


@dataclass(frozen=True, slots=True)
class ModelPermission(Origin):
    """One of Django's own permissions, which the ``MODEL_PERMISSIONS`` setting makes an allow."""

    name: str


@dataclass(frozen=True, slots=True)
class BuiltIn(Origin):
    """A rule that the library supplies itself, such as the one for an operator's roles."""

    description: str

    def __str__(self) -> str:
        return self.description
