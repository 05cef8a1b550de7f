"""What happens when access is refused: a signal is sent, and an exception is made."""

from django.utils.translation import gettext as _

from goiter_authz._core.exceptions import AccessDenied
from goiter_authz._engine.explain import Decision
from goiter_authz.signals import access_denied


def announce_refusal(accessor: object, action: object, target: object) -> None:
    """Send the ``access_denied`` signal. For callers that refuse in a way of their own."""
    access_denied.send(AccessDenied, accessor=accessor, action=action, target=target)


def refusal(
    accessor: object, action: object, target: object, decision: Decision | None = None
) -> AccessDenied:
    """Announce a refusal, and return the exception for the caller to raise."""
    announce_refusal(accessor, action, target)
    # Error pages show the message, so it names nothing.
    return AccessDenied(_("You do not have permission to do this."), decision=decision)
