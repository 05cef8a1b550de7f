"""An accessor for whom another service vouches.

This module can be imported without Django settings. Only ``has_perm()`` and its variants need them.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, ClassVar

from asgiref.sync import sync_to_async
from django.contrib.auth import get_backends
from django.core.exceptions import PermissionDenied

from goiter_authz._core.action_names import ACTION_SYNONYMS, ALL_ACTIONS


@dataclass(frozen=True)
class Operator:
    """A person behind a calling service or, with no ``subject``, that service itself.

    An operator has no row in the database, but can stand in for ``request.user``.
    """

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
        if self.subject is None:
            return f"service {self.service}"
        return f"operator {self.subject} of {self.service}"

    @property
    def pk(self) -> str:
        """An identifier for throttles and caches. It is never the key of a user."""
        return str(self)

    def get_username(self) -> str:
        return str(self)

    def permits(self, permission: str) -> bool:
        """Whether one of the operator's roles names the permission.

        It reads no rules, so it ignores denies. ``has_perm()`` takes them into account.
        """
        if permission == ALL_ACTIONS:
            return False
        return ACTION_SYNONYMS.get(permission, permission) in self.permissions

    def has_perm(self, perm: str, obj: object = None) -> bool:
        """Like ``User.has_perm()``. Both the operator's roles and the rules count."""
        backends: list[Any] = get_backends()  # the stubs say that a backend takes only users
        for backend in backends:
            if not getattr(backend, "_accepts_operators", False):
                continue  # other backends expect a user
            try:
                return bool(backend.has_perm(self, perm, obj))
            except PermissionDenied:
                return False
        return False

    def has_perms(self, perm_list: Iterable[str], obj: object = None) -> bool:
        if isinstance(perm_list, str):
            raise ValueError("perm_list must be an iterable of permissions.")
        return all(self.has_perm(perm, obj) for perm in perm_list)

    def has_module_perms(self, app_label: str) -> bool:
        return False  # operators have no place in the admin

    async def ahas_perm(self, perm: str, obj: object = None) -> bool:
        return await sync_to_async(self.has_perm)(perm, obj)

    async def ahas_perms(self, perm_list: Iterable[str], obj: object = None) -> bool:
        return await sync_to_async(self.has_perms)(perm_list, obj)
