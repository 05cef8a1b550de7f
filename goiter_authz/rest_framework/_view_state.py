"""What the guards of one request share."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, field

from django.db.models import Model

from goiter_authz._core.actions import ADD, VIEW
from goiter_authz._engine.snapshot.request_context import context_values_key
from goiter_authz._guards.type_aliases import AnyQuerySet


@dataclass
class ViewState:
    """What has been checked so far. ``ViewGuard`` attaches it to each view that it guards."""

    # What the request was checked under. None if there is no handler to guard.
    action: str | None = None
    # The objects that passed check_object_permissions().
    checked_objects: list[Model] = field(default_factory=list)
    # The request context that each was checked in, by id().
    _contexts: dict[int, Hashable] = field(default_factory=dict)
    # Those of them that we refused, but that a class joined to ours by | admitted.
    waived_objects: list[Model] = field(default_factory=list)
    # What get_queryset(), or the queryset attribute, last gave.
    narrowed_queryset: AnyQuerySet | None = None

    # The handler read a guarded list.
    has_guarded_rows: bool = False
    # The write guard has judged a row, or was told that one is authorized.
    has_written_rows: bool = False
    # A guarded serializer validated the input, or rendered the output.
    has_guarded_input: bool = False
    has_guarded_output: bool = False

    # The view is inside get_object(), or inside filter_queryset().
    is_fetching_object: bool = False
    is_filtering: bool = False

    def note_checked(self, obj: Model) -> None:
        self.checked_objects.append(obj)
        self._contexts[id(obj)] = context_values_key()

    def may_be_saved(self, obj: Model) -> bool:
        """Did checking this object authorize saving it?

        ``view`` never does, and for ``add`` the object was only the scope.
        """
        if self._contexts.get(id(obj)) != context_values_key():
            return False
        return self.action not in (VIEW, ADD) or obj in self.waived_objects
