"""The exceptions that callers may catch."""

from typing import Any

from django.core.exceptions import PermissionDenied
from django.db import IntegrityError


class AccessDenied(PermissionDenied):
    """A refusal. The message is fit for the refused user; ``decision`` is not."""

    def __init__(self, *args: object, decision: Any = None) -> None:
        super().__init__(*args)
        self.decision = decision


class PolicyError(Exception):
    """A write or a file was refused, and nothing was stored."""


class NotDelegable(PolicyError, AccessDenied):
    """A write with ``by=`` goes beyond what that accessor holds."""


class Duplicate(PolicyError, IntegrityError):
    """It is an IntegrityError too, which is what ``get_or_create`` looks for."""


class NotListable(Exception):
    """SQL cannot give the same answer as the check, so there is no list."""


class ScopeRequired(Exception):
    """A strict queryset was evaluated with no current scope."""
