"""The exceptions that callers may catch."""

from typing import Any

from django.core.exceptions import PermissionDenied
from django.db import IntegrityError


class AccessDenied(PermissionDenied):
    """The accessor may not do this.

    The message is safe to show to the refused user. ``decision``, an ``authz.Decision`` or None,
    describes the policy and is not.
    """

    # Decision belongs to the engine, which this layer cannot import.
    def __init__(self, *args: object, decision: Any = None) -> None:
        super().__init__(*args)
        self.decision = decision


class PolicyError(Exception):
    """A change to the policy, or a rule file, was refused. Nothing was stored."""


class PolicyWarning(UserWarning):
    """A change to the policy was accepted, but probably does not do what its author meant."""


class NotDelegable(PolicyError, AccessDenied):
    """A write with ``by=`` would give more than that accessor may give."""


class NameInUse(PolicyError, AccessDenied):
    """A rename would change what the rule files say of a user, a group or a role."""


class Duplicate(PolicyError, IntegrityError):
    """The row exists already. As an ``IntegrityError``, it lets ``get_or_create()`` recover."""


class NotListable(Exception):
    """A rule cannot be turned into SQL, so a list could disagree with the checks."""


class ScopeRequired(Exception):
    """A ``StrictScopedManager`` was queried with no current scope to narrow to."""
