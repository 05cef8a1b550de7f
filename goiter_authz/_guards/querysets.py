"""Narrows querysets of any shape, and tells whether one is still narrowed."""

from collections.abc import Callable

from django.db.models import Q, QuerySet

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


def may_have_gained_rows(filtered: object, source: AnyQuerySet) -> bool:
    """Could a host's filter or search have returned rows that were not in its ``source``?

    It could if it started again from a manager, or added rows with ``|`` or ``union()``.
    """
    if filtered is source or not isinstance(filtered, QuerySet):
        return False
    if filtered.query.combinator or source.query.combinator:
        return True
    before, after = source.query.where, filtered.query.where
    if any(where.negated or where.connector != Q.AND for where in (before, after)):
        return True
    return any(condition not in after.children for condition in before.children)
