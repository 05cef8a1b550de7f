"""Signals, for logs and alerts."""

from django.dispatch import Signal

__all__ = ["access_denied", "policy_changed"]

policy_changed = Signal()
"""Sent with ``entry``, an ``AuditEntry``, once the change is committed."""

access_denied = Signal()
"""Sent with ``accessor``, ``action`` and ``target`` when something is refused, not just asked."""
