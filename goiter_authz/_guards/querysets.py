"""Narrows querysets that Django no longer lets anyone filter."""

from collections.abc import Callable

from django.db.models import QuerySet

from goiter_authz._guards.type_aliases import AnyQuerySet


def narrow_any(queryset: AnyQuerySet, narrow: Callable[[AnyQuerySet], AnyQuerySet]) -> AnyQuerySet:
    """Apply ``narrow`` before a slice is taken, and to each part of a ``union()`` or its like."""
    queryset = queryset.all()
    query = queryset.query
    if query.combinator:
        parts: list[AnyQuerySet] = [
            QuerySet(part.model, part.clone()) for part in query.combined_queries
        ]
        query.combined_queries = tuple(narrow_any(part, narrow).query for part in parts)
        return queryset
    if not query.is_sliced:
        return narrow(queryset)
    start, stop = query.low_mark, query.high_mark
    query.clear_limits()
    return narrow(queryset)[start:stop]
