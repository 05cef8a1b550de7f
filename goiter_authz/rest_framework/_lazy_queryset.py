"""What a guarded handler finds in ``self.queryset``."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from django.db.models import QuerySet
from django.db.models.manager import BaseManager
from django.utils.functional import SimpleLazyObject, empty

from goiter_authz._guards.type_aliases import AnyQuerySet


class LazyQuerySet(SimpleLazyObject):  # type: ignore[type-arg]
    """Becomes the narrowed queryset when it is first used.

    Narrowing costs queries, and raises if a rule cannot be listed. A handler that never reads the
    attribute must suffer neither.
    """

    def __init__(
        self, unnarrowed: AnyQuerySet, narrow: Callable[[AnyQuerySet], AnyQuerySet]
    ) -> None:
        super().__init__(lambda: narrow(unnarrowed.all()))
        # Straight into the dict, since setting an attribute would narrow it.
        self.__dict__.update(unnarrowed=unnarrowed, model=unnarrowed.model)

    def narrowed(self) -> AnyQuerySet:
        if self._wrapped is empty:
            self._setup()
        queryset: AnyQuerySet = self._wrapped
        return queryset

    # The operators that Django's lazy objects do not pass on.

    def __and__(self, other: AnyQuerySet) -> AnyQuerySet:
        return self.narrowed() & other

    def __or__(self, other: AnyQuerySet) -> AnyQuerySet:
        return self.narrowed() | other

    def __xor__(self, other: AnyQuerySet) -> AnyQuerySet:
        return self.narrowed() ^ other


def narrow_queryset_attribute(view: object, narrow: Callable[[AnyQuerySet], AnyQuerySet]) -> None:
    """Put a ``LazyQuerySet`` in place of the view's queryset, for this request."""
    queryset = getattr(view, "queryset", None)
    if isinstance(queryset, LazyQuerySet) or not isinstance(queryset, QuerySet | BaseManager):
        return
    view_class = type(view)
    if isinstance(inspect.getattr_static(view_class, "queryset", None), property):
        # A property would win over the instance's attribute.
        view.__class__ = type(view_class.__name__, (view_class,), {"queryset": None})
    vars(view)["queryset"] = LazyQuerySet(queryset, narrow)  # type: ignore[arg-type]


@contextmanager
def unnarrowed_queryset_attribute(view: object) -> Iterator[None]:
    """For ``get_queryset()`` and ``get_object()``, whose results are narrowed or checked anyway."""
    lazy = vars(view).get("queryset")
    if not isinstance(lazy, LazyQuerySet):
        yield
        return
    vars(view)["queryset"] = lazy.unnarrowed
    try:
        yield
    finally:
        vars(view)["queryset"] = lazy
