"""Guards go around the methods of an instance, so that no override in a subclass drops them."""

from collections.abc import Callable
from functools import wraps
from types import MethodType
from typing import Any


def wrap_method(instance: object, name: str, wrapper: Callable[..., Any]) -> None:
    """The wrapper gets the original method first."""
    if original := getattr(instance, name, None):

        @wraps(getattr(original, "__func__", original))
        def method(self: object, /, *args: Any, **kwargs: Any) -> Any:
            return wrapper(original, *args, **kwargs)

        setattr(instance, name, MethodType(method, instance))  # Django inspects some as methods


def first_time(instance: object, mark: str = "_authz_guarded") -> bool:
    is_new = mark not in vars(instance)
    vars(instance)[mark] = True
    return is_new
