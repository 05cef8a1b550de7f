"""Creating and moving host rows on someone's behalf.

A row is judged as Django is about to save it, so it does not matter which code built it. What
only shows afterwards (many-to-many owners, ``update()``, ``bulk_create``) is judged before the
transaction ends.
"""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

from django.core.exceptions import ValidationError
from django.db import transaction
from django.db.models import Model
from django.utils.translation import gettext as _
from mptt.exceptions import InvalidMove

from goiter_authz._core.actions import ADD, CHANGE, MANAGE
from goiter_authz._core.constants import FieldNames
from goiter_authz._core.keys import Ref
from goiter_authz._core.registry import Entry, entries, entry_for
from goiter_authz._engine.accessor_context import Inquiry
from goiter_authz._engine.api import denied
from goiter_authz._engine.checks import evaluate as check
from goiter_authz._engine.lists import list_objects as lists
from goiter_authz._engine.snapshot.object_relations import Facts
from goiter_authz._guards.writes import owners as owning
from goiter_authz._tenancy import current_scope as current
from goiter_authz.models import Group
from goiter_authz.models import _references as refs


class Misplaced(ValidationError):
    """A row may not lie where its keys say, whoever asks."""


def _two_tenants() -> Misplaced:
    return Misplaced(_("This would belong to two tenants at once."), code="two_tenants")


def _inside_itself() -> Misplaced:
    return Misplaced(_("This cannot be put inside itself."), code="cycle")


@dataclass
class _Row:
    entry: Entry
    obj: Model
    before: Facts | None  # None for a new row
    manages: bool  # as things stood, since a new owner might be made a manager
    approved: frozenset[Ref]  # the scopes that its keys may lead to
    home: Facts | None = None  # the scope whose own group a new row joins
    is_new: bool = False


class Writes:
    """The saves that one accessor makes on some models."""

    def __init__(self, request: Any) -> None:
        self.request, self.accessor = request, current.accessor_of(request)
        self.watched: set[type[Model]] = set()
        self.fields: dict[type[Model], FieldNames] = {}
        self._stored: dict[Ref, _Row] = {}
        self._new: dict[int, _Row] = {}

    @property
    def saw_any(self) -> bool:
        return bool(self._stored)

    def cleared(self, obj: Model) -> None:
        """Note a stored row on which the caller has already checked its own action."""
        inquiry = Inquiry(self.accessor)
        if (facts := inquiry.facts_of(obj)) and facts.ref not in self._stored:
            manages = check.judge(inquiry, MANAGE, obj).allowed
            approved = _stored_places(facts)
            self._stored[facts.ref] = _Row(facts.entry, obj, facts, manages, approved)

    def created(self, objects: Iterable[object]) -> None:
        """Judge rows that came with no signal: by ``bulk_create``, or old ones by ``get``.

        Since there is no telling which, they gain neither an owner nor a group.
        """
        for obj in objects:
            if isinstance(obj, Model) and (entry := self.watching(obj)):
                if obj.pk is None:
                    raise denied(self.accessor, ADD, obj)
                if entry.ref(obj) not in self._stored:
                    self._stored[entry.ref(obj)] = self._admit(entry, obj, is_new=False)

    def _fields(self, entry: Entry, obj: Model) -> FieldNames:
        """A guarded form tells its instance which fields it sets."""
        fields: FieldNames = vars(obj).get("_authz_fields", self.fields.get(entry.root, ()))
        return fields

    def watching(self, obj: Model) -> Entry | None:
        entry = entry_for(obj.__class__)
        return entry if entry and entry.root in self.watched else None

    def before_save(self, entry: Entry, obj: Model) -> None:
        inquiry = Inquiry(self.accessor)
        if not (facts := inquiry.facts_of(obj)):
            owning.claim(inquiry, entry, obj)
            self._new[id(obj)] = row = self._admit(entry, obj)
        else:
            if facts.ref not in self._stored:
                if not check.judge(inquiry, CHANGE, obj, None, self._fields(entry, obj)).allowed:
                    raise denied(self.accessor, CHANGE, obj)
                self.cleared(obj)
            row = self._stored[facts.ref]
            self._move(inquiry, row, obj)
        if not row.manages and owning.reassigns(inquiry, entry, obj, row.before):
            raise denied(self.accessor, MANAGE, obj)

    def after_save(self, entry: Entry, obj: Model) -> None:
        if row := self._new.pop(id(obj), None):
            self._stored[entry.ref(obj)] = row
            _go_home(row)

    def _admit(self, entry: Entry, obj: Model, is_new: bool = True) -> _Row:
        inquiry = Inquiry(self.accessor)
        by_group = {way.entry.root for way in entry.ways if not way.path}
        home = inquiry.facts_of(current.scope_of(self.request)) if by_group and is_new else None
        if home and home.ref.model not in by_group:
            home = None
        if not check.may_place(inquiry, ADD, entry, obj, home, self._fields(entry, obj)):
            raise denied(self.accessor, ADD, obj)
        places = _own_places(inquiry, entry, obj)
        if len({t for each in (*places, home) if each for t in each.outermost}) > 1:
            raise _two_tenants()
        fence = inquiry.facts_of(current.fence_for(self.request, entry.model))
        around = {ref for each in (*places, home) if each for ref in each.scopes}
        if fence and fence.ref.model in entry.holders and fence.ref not in around:
            raise Misplaced(_("This lies outside the scope of the request."), code="outside")
        manages = check.may_place(inquiry, MANAGE, entry, obj, home, ())
        return _Row(entry, obj, None, manages, frozenset(each.ref for each in places), home, is_new)

    def _move(self, inquiry: Inquiry, row: _Row, obj: Model) -> None:
        places = _own_places(inquiry, row.entry, obj)
        wanted = frozenset(each.ref for each in places)
        if wanted == row.approved:
            return
        if not check.may_place(inquiry, ADD, row.entry, obj, None, self._fields(row.entry, obj)):
            raise denied(self.accessor, ADD, obj)
        if row.before and any(row.before.ref in each.scopes for each in places):
            raise _inside_itself()
        if len({tenant for each in places for tenant in each.outermost}) > 1:
            raise _two_tenants()
        row.approved = wanted

    def finish(self) -> None:
        inquiry = Inquiry(self.accessor)
        for entry in {row.entry for row in self._stored.values()}:
            mine = {ref.key: row for ref, row in self._stored.items() if row.entry is entry}
            for key, facts in inquiry.facts(entry, mine).items():
                self._review(inquiry, mine[key], facts)

    def _review(self, inquiry: Inquiry, row: _Row, facts: Facts) -> None:
        if _stored_places(facts) != row.approved:
            self._move(inquiry, row, refs.rows(row.entry.model).get(pk=facts.ref.key))
        if not row.manages and owning.changed_hands(inquiry, facts, row.before):
            raise denied(self.accessor, MANAGE, row.obj)
        if row.is_new:
            owning.claim_by_link(inquiry, facts, row.obj)
        tenants = row.before.tenants if row.before else frozenset()
        if facts.tenants != tenants and (len(facts.tenants) > 1 or _straddled(facts, tenants)):
            raise _two_tenants()


def _own_places(inquiry: Inquiry, entry: Entry, obj: Model) -> list[Facts]:
    (places,) = inquiry.placements(entry, [obj])
    if None in places:
        raise denied(inquiry.accessor, ADD, obj)
    return [facts for facts in places if facts]


def _stored_places(facts: Facts) -> frozenset[Ref]:
    """The scopes that a stored row's foreign keys lead to."""
    keyed = {way.entry for way in facts.entry.ways if way.path and not way.of_child}
    return frozenset(Ref(entry.root, key) for entry, key in facts.parents if entry in keyed)


def _go_home(row: _Row) -> None:
    if row.home:
        Group.objects.of(refs.fetch(row.home.ref)).add(row.obj)


def _straddled(moved: Facts, left: frozenset[Ref]) -> bool:
    """Does something in a moved scope still lie, by another key, in a tenant that it left?"""
    return any(
        refs.rows(entry.model)
        .filter(lists.within(entry, [moved.ref]), lists.within(entry, left - moved.scopes))
        .exists()
        for entry in entries()
        if entry.forks and moved.ref.model in entry.holders and left - moved.scopes
    )


_current: ContextVar[Writes | None] = ContextVar("goiter_authz_writes", default=None)


@contextmanager
def on_behalf_of(request: Any, models: dict[type[Model], FieldNames]) -> Iterator[Writes]:
    """Judge every save of these models, each for the given fields. A refusal undoes the block."""
    outer = _current.get()
    is_same = outer and outer.accessor == current.accessor_of(request)
    writes = outer if outer and is_same else Writes(request)
    watched = writes.watched
    writes.watched = {entry.root for model in models if (entry := entry_for(model))} | watched
    writes.fields |= {e.root: fields for m, fields in models.items() if (e := entry_for(m))}
    token = _current.set(writes)
    try:
        with transaction.atomic(using=refs.database()):
            yield writes
            writes.finish()
    except InvalidMove:
        raise _inside_itself() from None
    finally:
        _current.reset(token)
        writes.watched = watched


def watch(model: type[Model]) -> None:
    """Judge the saves of one more model, for the rest of the block."""
    if (writes := _current.get()) and (entry := entry_for(model)):
        writes.watched = writes.watched | {entry.root}


def limit_to(model: type[Model], fields: FieldNames) -> None:
    """Say which fields of a model the request sets, once a guarded form or serializer knows."""
    if (writes := _current.get()) and (entry := entry_for(model)):
        writes.fields[entry.root] = fields


def before_save(instance: Model, **kwargs: Any) -> None:
    if (writes := _current.get()) and (entry := writes.watching(instance)):
        writes.before_save(entry, instance)


def after_save(instance: Model, **kwargs: Any) -> None:
    if (writes := _current.get()) and (entry := writes.watching(instance)):
        writes.after_save(entry, instance)
