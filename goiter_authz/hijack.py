"""Impersonation through django-hijack: its permission check, and the audit of it."""

from typing import Any

from django.utils.translation import gettext as _

from goiter_authz import authz
from goiter_authz._core.actions import IMPERSONATE
from goiter_authz._core.wording import display_name
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._tenancy.request import current_request
from goiter_authz._writes.audit import impersonator, signature, write_entries
from goiter_authz.models._audit_entry import ENDED, STARTED, AuditEntry

__all__ = ["check"]


def check(*, hijacker: Any, hijacked: Any) -> bool:
    """Nobody becomes a superuser or an inactive user, or goes on from one user to the next."""
    if not hijacked or hijacked == hijacker or getattr(hijacked, "is_superuser", False):
        return False
    session = getattr(current_request.get(), "session", {})
    if getattr(hijacker, "is_hijacked", False) or session.get("hijack_history"):
        return False
    return getattr(hijacked, "is_active", True) and authz.can(hijacker, IMPERSONATE, hijacked)


def _record(change: str, hijacker: Any, hijacked: Any) -> None:
    """Once in each tenant of the user, so that its administrators see it."""
    summary = _("%(real)s impersonates %(user)s") % {
        "real": display_name(hijacker),
        "user": display_name(hijacked),
    }
    entries = [
        (AuditEntry(change=change, kind="impersonation", summary=summary), tenant)
        for tenant in AccessorContext(hijacked).groups.tenants or [None]
    ]
    write_entries(entries, signature(hijacker, hijacked))


def _started(hijacker: Any, hijacked: Any, **kwargs: Any) -> None:
    _record(STARTED, hijacker, hijacked)


def _ended(hijacker: Any, hijacked: Any, **kwargs: Any) -> None:
    _record(ENDED, hijacker, hijacked)


def _signed_out(request: Any, user: Any, **kwargs: Any) -> None:
    if real := impersonator(request):
        _record(ENDED, real, user)


def _connect() -> None:
    from django.contrib.auth import user_logged_out
    from hijack import signals

    signals.hijack_started.connect(_started)
    signals.hijack_ended.connect(_ended)
    user_logged_out.connect(_signed_out)
