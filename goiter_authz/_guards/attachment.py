"""The one way in which a guard keeps state on an object that a framework owns.

A view, a serializer or a request is often all that two hooks have in common. One hook attaches an
object to it, and the other asks for that object by its class::

    attach(view, ViewState())
    state = attached(view, ViewState)  # None if the view is not guarded
"""

from typing import TypeVar

_T = TypeVar("_T")

# Holds a dict from each attached object's class to that object.
_ATTRIBUTE = "_authz_attachments"


def attach(holder: object, attachment: object) -> None:
    """Keep an object on the holder, in place of any other of the same class."""
    vars(holder).setdefault(_ATTRIBUTE, {})[type(attachment)] = attachment


def attached(holder: object, attachment_class: type[_T]) -> _T | None:
    """Return the holder's object of exactly this class, if any. The holder may be None."""
    try:
        attachment: _T | None = holder.__dict__[_ATTRIBUTE].get(attachment_class)
    except (AttributeError, KeyError):
        return None
    return attachment


def detach(holder: object, attachment_class: type) -> None:
    del vars(holder)[_ATTRIBUTE][attachment_class]
