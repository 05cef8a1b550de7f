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


class QuerySetAttribute:
    """Keeps a ``LazyQuerySet`` in ``view.queryset``, from the time that the handler starts."""

    def __init__(self, view: object, narrow: Callable[[AnyQuerySet], AnyQuerySet]) -> None:
        self._view = view
        self._narrow = narrow
        self._is_narrowed = False

    def narrow(self) -> None:
        self._is_narrowed = True
        view = self._view
        queryset = getattr(view, "queryset", None)
        if isinstance(queryset, LazyQuerySet) or not isinstance(queryset, QuerySet | BaseManager):
            return
        view_class = type(view)
        if isinstance(inspect.getattr_static(view_class, "queryset", None), property):
            # A property would win over the instance's attribute.
            view.__class__ = type(view_class.__name__, (view_class,), {"queryset": None})
        vars(view)["queryset"] = LazyQuerySet(queryset, self._narrow)  # type: ignore[arg-type]

    @contextmanager
    def unnarrowed(self) -> Iterator[None]:
        """For ``get_queryset()`` and ``get_object()``, whose results are guarded anyway."""
        if not self._is_narrowed:
            yield
            return
        attributes = vars(self._view)
        if isinstance(attributes.get("queryset"), LazyQuerySet):
            attributes["queryset"] = attributes["queryset"].unnarrowed
        self._is_narrowed = False
        try:
            yield
        finally:
            self.narrow()  # afresh, since the view may have assigned another queryset
