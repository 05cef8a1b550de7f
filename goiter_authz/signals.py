"""Signals that the host can receive, for logging and alerts."""

from django.dispatch import Signal

__all__ = ["access_denied", "policy_changed"]

policy_changed = Signal()
"""Sent with ``entry``, an ``AuditEntry``, once a change to the policy has been committed."""

access_denied = Signal()
"""Sent with ``accessor``, ``action`` and ``target`` when access is refused, as by ``require()``.

A question that is merely answered with no, as by ``can()``, does not send it.
"""
