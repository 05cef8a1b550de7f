"""An accessor for whom another service vouches. It needs no Django settings until it is checked."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, ClassVar

from asgiref.sync import sync_to_async
from django.contrib.auth import get_backends
from django.core.exceptions import PermissionDenied

from goiter_authz._core.action_names import ACTION_SYNONYMS, ALL_ACTIONS


@dataclass(frozen=True)
class Operator:
    """A person behind a calling service or, with no ``subject``, that service itself."""

    subject: str | None  # not "id", which code about users would take for a user's key
    service: str
    roles: frozenset[str] = frozenset()
    permissions: frozenset[str] = field(default=frozenset(), repr=False)

    # What Django and DRF ask of request.user.
    is_authenticated: ClassVar[bool] = True
    is_active: ClassVar[bool] = True
    is_anonymous: ClassVar[bool] = False
    is_staff: ClassVar[bool] = False
    is_superuser: ClassVar[bool] = False

    def __str__(self) -> str:
        return (
            f"service {self.service}"
            if self.subject is None
            else f"operator {self.subject} of {self.service}"
        )

    @property
    def pk(self) -> str:
        """For throttles and caches. It is never the key of a user."""
        return str(self)

    def get_username(self) -> str:
        return str(self)

    def permits(self, permission: str) -> bool:
        """Does one of the roles name it? It reads no rule, so no deny either."""
        return (
            permission != ALL_ACTIONS
            and ACTION_SYNONYMS.get(permission, permission) in self.permissions
        )

    def has_perm(self, perm: str, obj: Any = None) -> bool:
        """As for a user: the roles, weighed with the rules."""
        # Other backends expect a user, so only those that know operators are asked.
        for backend in get_backends():
            if getattr(backend, "_accepts_operators", False):
                try:
                    return bool(backend.has_perm(self, perm, obj))
                except PermissionDenied:
                    return False
        return False

    def has_perms(self, perm_list: Iterable[str], obj: Any = None) -> bool:
        if isinstance(perm_list, str):
            raise ValueError("perm_list must be an iterable of permissions.")
        return all(self.has_perm(perm, obj) for perm in perm_list)

    def has_module_perms(self, app_label: str) -> bool:
        return False  # operators have no place in the admin

    async def ahas_perm(self, perm: str, obj: Any = None) -> bool:
        return await sync_to_async(self.has_perm)(perm, obj)

    async def ahas_perms(self, perm_list: Iterable[str], obj: Any = None) -> bool:
        return await sync_to_async(self.has_perms)(perm_list, obj)
