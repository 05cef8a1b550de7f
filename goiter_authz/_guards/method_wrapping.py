"""Puts a guard around a method of one instance.

A mixin's own method is lost when a subclass overrides it and forgets ``super()``. A wrapper on the
instance lies outside every override, so no subclass can drop it.
"""

from collections.abc import Callable
from functools import wraps
from types import MethodType
from typing import Any


def wrap_method(instance: object, name: str, wrapper: Callable[..., object]) -> None:
    """Make ``instance.name(...)`` call ``wrapper(original, ...)``, if there is such a method."""
    original = getattr(instance, name, None)
    if not original:
        return

    @wraps(getattr(original, "__func__", original))
    def method(self: object, /, *args: Any, **kwargs: Any) -> object:
        return wrapper(original, *args, **kwargs)

    # Bound, because Django inspects some of these and expects a method.
    setattr(instance, name, MethodType(method, instance))


def classes_before(mixin: type, subclass: type) -> tuple[type, ...]:
    """Return the classes that come before a mixin in a subclass's method resolution order.

    A framework class among them would keep the mixin's ``__init__`` from installing its guards.
    """
    return subclass.__mro__[: subclass.__mro__.index(mixin)]
