"""Compares what the old permissions allowed with what the rules allow, object by object.

An *answer* is one user's permission on one object, or on a model as a whole. Gains are looked for
with every user, since one is enough to open a tenant. Losses are looked for with a sample.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from math import ceil
from typing import NamedTuple, cast

from django.contrib.auth.models import AnonymousUser
from django.db.models import Model, QuerySet

from goiter_authz._core import batches
from goiter_authz._core.actions import ADD, EXPLICIT_ONLY_ACTIONS
from goiter_authz._core.constants import Accessor
from goiter_authz._core.exceptions import NotListable
from goiter_authz._core.user_model import user_model
from goiter_authz._core.wording import escape_unprintable
from goiter_authz._engine.api import can, can_any, can_each, permitted
from goiter_authz._engine.membership_filters import users_with_flag
from goiter_authz._engine.snapshot.request_cache import cached
from goiter_authz._maintenance.import_sources import PermissionInfo, guardian_anonymous_user_key
from goiter_authz._maintenance.old_permissions import OldPermissions
from goiter_authz.models._references import unfiltered

_MAX_EXAMPLES = 20  # of gains, and as many of losses
_USERS_PER_PROGRESS_LINE = 50
_WHOLE_MODEL = "all"  # stands in for an object's key where an answer is about a model


@dataclass
class Comparison:
    """How the old and the new answers differ."""

    users: int = 0  # the size of the sample
    same: int = 0
    lost: int = 0
    gained_by_permission: Counter[str] = field(default_factory=Counter)
    # Whether somebody gains objects on which they held the model permission alone.
    widens_model_permissions: bool = False
    gain_examples: list[str] = field(default_factory=list)
    loss_examples: list[str] = field(default_factory=list)

    @property
    def gained(self) -> int:
        return self.gained_by_permission.total()

    @property
    def examples(self) -> list[str]:
        return self.gain_examples + self.loss_examples


class _Subject(NamedTuple):
    """Somebody whose answers are compared."""

    name: str
    accessor: Accessor
    # The row that holds their old permissions. Guardian can keep one for anonymous users.
    user_row: Model | None
    model_permissions: Collection[str]
    is_sampled: bool


class _Difference(NamedTuple):
    """One subject's answers for one permission, counted, with an example of each change."""

    same: int = 0
    lost: int = 0
    gained: int = 0
    lost_key: object = _WHOLE_MODEL
    gained_key: object = _WHOLE_MODEL


@dataclass
class Comparer:
    """Asks both systems, with a few queries for each user and model, whatever its size."""

    old: OldPermissions
    # Nobody may gain any of these.
    permissions: Sequence[PermissionInfo]
    # What the import sets out to keep, on objects and on whole models. Only these can be lost.
    kept_on_objects: Collection[PermissionInfo] = ()
    kept_on_models: Collection[PermissionInfo] = ()
    # Whether holding a model permission was enough to act on each of the model's objects.
    model_permissions_covered_objects: bool = False

    def compare(self, sample_size: int, progress: Callable[[str], None]) -> Comparison:
        comparison = Comparison()
        for number, subject in enumerate(self._subjects(sample_size), start=1):
            with cached():
                for permission in self.permissions:
                    self._compare_permission(subject, permission, comparison)
            if subject.is_sampled:
                comparison.users += 1
            if number % _USERS_PER_PROGRESS_LINE == 0:
                progress(f"Users compared: {number:,}")
        return comparison

    def _subjects(self, sample_size: int) -> Iterator[_Subject]:
        """Every user but the superusers, whom no rule affects, and then the anonymous user."""
        is_not_superuser = users_with_flag("is_superuser", False, default=False)
        users = unfiltered(user_model()).filter(is_not_superuser)
        anonymous_key = guardian_anonymous_user_key()
        is_active = users_with_flag("is_active", True, default=True)
        sampled_keys = _sample(users.filter(is_active).exclude(pk=anonymous_key), sample_size)

        anonymous_row = None
        for batch in _in_batches(users):
            for user in batch:
                if user.pk == anonymous_key:
                    anonymous_row = user
                yield self._subject_for(user, is_sampled=user.pk in sampled_keys)
        yield _Subject("an anonymous user", AnonymousUser(), anonymous_row, (), is_sampled=False)

    def _subject_for(self, user: Model, is_sampled: bool) -> _Subject:
        name = str(getattr(user, getattr(user, "USERNAME_FIELD", "pk")))
        if not getattr(user, "is_active", True):
            # Their rules wait for the day when they are let back in, so ask about that day.
            name = f"{name} (inactive)"
            with suppress(AttributeError):
                user.is_active = True  # type: ignore[attr-defined]
        model_permissions = self.old.model_permissions(user.pk)
        return _Subject(name, cast(Accessor, user), user, model_permissions, is_sampled)

    def _compare_permission(
        self, subject: _Subject, permission: PermissionInfo, comparison: Comparison
    ) -> None:
        held_on_model = permission.name in subject.model_permissions
        if subject.is_sampled and held_on_model and permission in self.kept_on_models:
            if can(subject.accessor, permission.name):
                _record_losses(comparison, subject, permission, _Difference(same=1))
            else:
                _record_losses(comparison, subject, permission, _Difference(lost=1))

        difference = self._difference(subject, permission)
        if subject.is_sampled and permission in self.kept_on_objects:
            _record_losses(comparison, subject, permission, difference)
        if difference.gained:
            _record_gains(comparison, subject, permission, difference)
            if held_on_model and can(subject.accessor, permission.name, permission.model):
                comparison.widens_model_permissions = True

    def _difference(self, subject: _Subject, permission: PermissionInfo) -> _Difference:
        held_on_model = permission.name in subject.model_permissions
        if permission.action == ADD:  # it was never about an object
            if not held_on_model and can_any(subject.accessor, permission.name, permission.model):
                return _Difference(gained=1)
            return _Difference()

        if permission.action in EXPLICIT_ONLY_ACTIONS:
            # A permission that happens to have this name never let anybody grant or impersonate
            # through this package, so all that it allows is new.
            old_objects = unfiltered(permission.model).none()
        elif held_on_model and self.model_permissions_covered_objects:
            return _Difference()  # there is nothing left to gain
        else:
            old_objects = self.old.objects(subject.user_row, permission)

        try:
            difference = _difference_in_sql(subject.accessor, permission, old_objects)
        except NotListable:
            difference = _difference_in_batches(subject.accessor, permission, old_objects)
        if not difference.gained and can(subject.accessor, permission.name, permission.model):
            return difference._replace(gained=1)  # the objects that others are yet to add
        return difference


def _difference_in_sql(
    accessor: Accessor, permission: PermissionInfo, old_objects: QuerySet[Model]
) -> _Difference:
    new_objects = permitted(accessor, permission.name, unfiltered(permission.model))
    same = new_objects.filter(pk__in=old_objects.values("pk")).count()
    difference = _Difference(same, old_objects.count() - same, new_objects.count() - same)
    if difference.lost:
        difference = difference._replace(lost_key=_first_key(old_objects, without=new_objects))
    if difference.gained:
        difference = difference._replace(gained_key=_first_key(new_objects, without=old_objects))
    return difference


def _first_key(objects: QuerySet[Model], without: QuerySet[Model]) -> object:
    remaining = objects.exclude(pk__in=without.values("pk"))
    return remaining.order_by("pk").values_list("pk", flat=True).first()


def _difference_in_batches(
    accessor: Accessor, permission: PermissionInfo, old_objects: QuerySet[Model]
) -> _Difference:
    """For a permission with a rule that only Python can ask."""
    old_keys = set(old_objects.values_list("pk", flat=True))
    new_keys = set()
    for batch in _in_batches(unfiltered(permission.model)):
        for obj, allowed in zip(batch, can_each(accessor, permission.name, batch), strict=True):
            if allowed:
                new_keys.add(obj.pk)

    lost_keys = old_keys - new_keys
    gained_keys = new_keys - old_keys
    return _Difference(
        same=len(old_keys & new_keys),
        lost=len(lost_keys),
        gained=len(gained_keys),
        lost_key=min(lost_keys, default=_WHOLE_MODEL),
        gained_key=min(gained_keys, default=_WHOLE_MODEL),
    )


def _record_losses(
    comparison: Comparison, subject: _Subject, permission: PermissionInfo, difference: _Difference
) -> None:
    comparison.same += difference.same
    comparison.lost += difference.lost
    if difference.lost and len(comparison.loss_examples) < _MAX_EXAMPLES:
        example = f"lost: {subject.name} {permission.name} on {difference.lost_key}"
        comparison.loss_examples.append(escape_unprintable(example))


def _record_gains(
    comparison: Comparison, subject: _Subject, permission: PermissionInfo, difference: _Difference
) -> None:
    comparison.gained_by_permission[permission.name] += difference.gained
    if len(comparison.gain_examples) < _MAX_EXAMPLES:
        example = f"gained: {subject.name} {permission.name} on {difference.gained_key}"
        comparison.gain_examples.append(escape_unprintable(example))


def _sample(users: QuerySet[Model], sample_size: int) -> set[object]:
    """The keys of at most so many users, spread evenly over the table. A size of 0 gives all."""
    keys = list(users.order_by("pk").values_list("pk", flat=True))
    step = 1
    if sample_size > 0:
        step = max(1, ceil(len(keys) / sample_size))
    return set(keys[::step])


def _in_batches(rows: QuerySet[Model]) -> Iterator[list[Model]]:
    ordered = rows.order_by("pk")
    batch = list(ordered[: batches.BATCH_SIZE])
    while batch:
        yield batch
        batch = list(ordered.filter(pk__gt=batch[-1].pk)[: batches.BATCH_SIZE])
