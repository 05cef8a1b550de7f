"""Impersonation through django-hijack: its permission check, and its audit entries."""

from typing import Any

from django.contrib.auth import user_logged_out
from django.contrib.auth.base_user import AbstractBaseUser
from django.http import HttpRequest
from django.utils.translation import gettext as _

from goiter_authz import authz
from goiter_authz._core.actions import IMPERSONATE
from goiter_authz._core.constants import Accessor
from goiter_authz._core.wording import display_name
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._tenancy.request import current_request
from goiter_authz._writes.audit import PendingEntry, write_entries
from goiter_authz._writes.audit_actor import attribute_to, get_impersonator
from goiter_authz._writes.delegation.strangers import tenants_of_user
from goiter_authz._writes.impersonation import impersonator_keys, is_rechecking, user_of_session
from goiter_authz.models._audit_entry import ENDED, STARTED, AuditEntry

__all__ = ["check"]


def check(*, hijacker: Accessor, hijacked: AbstractBaseUser | None) -> bool:
    """May ``hijacker`` impersonate ``hijacked``? Name this in ``HIJACK_PERMISSION_CHECK``.

    It takes the action ``impersonate`` on that user. Whatever the rules say, nobody may become a
    superuser or an inactive user, or go on from one impersonation to another.
    """
    if not hijacked or hijacked == hijacker:
        return False
    if getattr(hijacked, "is_superuser", False):
        return False
    if _is_impersonating(hijacker):
        return False
    if not getattr(hijacked, "is_active", True):
        return False
    return authz.can(hijacker, IMPERSONATE, hijacked)


def _is_impersonating(user: Accessor) -> bool:
    if is_rechecking.get():
        return False
    if getattr(user, "is_hijacked", False):
        return True
    return bool(impersonator_keys(current_request.get()))


def _record(change: str, hijacker: Accessor | str, hijacked: AbstractBaseUser) -> None:
    """Write one entry in each of the user's tenants, so that its administrators see it."""
    summary = _("%(real)s impersonates %(user)s") % {
        "real": display_name(hijacker),
        "user": display_name(hijacked),
    }
    tenants = tenants_of_user(AccessorContext(hijacked), hijacked)
    pending = []
    for scope in tenants or [None]:  # at ROOT, for a user with no tenant
        entry = AuditEntry(change=change, kind="impersonation", summary=summary)
        pending.append(PendingEntry(entry, scope))
    write_entries(pending, attribute_to(hijacker, acting_as=hijacked))


def _on_hijack_started(hijacker: Accessor, hijacked: AbstractBaseUser, **kwargs: Any) -> None:
    _record(STARTED, hijacker, hijacked)


def _on_hijack_ended(hijacker: Accessor, hijacked: AbstractBaseUser, **kwargs: Any) -> None:
    _record(ENDED, hijacker, hijacked)


def _on_logged_out(request: HttpRequest, **kwargs: Any) -> None:
    """Logging out ends an impersonation too, but django-hijack sends no signal for it."""
    impersonator = get_impersonator(request)
    if not impersonator:
        return
    # The signal names no user if the one being impersonated has been deactivated.
    user = user_of_session(request)
    if isinstance(user, AbstractBaseUser):
        _record(ENDED, impersonator, user)


def _connect() -> None:
    """``AppConfig.ready()`` calls this if django-hijack, which is optional, is installed."""
    from hijack import signals

    signals.hijack_started.connect(_on_hijack_started)
    signals.hijack_ended.connect(_on_hijack_ended)
    user_logged_out.connect(_on_logged_out)
