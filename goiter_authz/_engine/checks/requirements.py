"""What a question means, whoever asks it, and which rules apply to it."""

from collections.abc import Sequence
from enum import Enum, auto
from functools import partial
from typing import NamedTuple

from django.db.models import Model

from goiter_authz._core.actions import ADD
from goiter_authz._core.constants import ROOT, Scope
from goiter_authz._core.keys import RowRef
from goiter_authz._core.registry import ModelConfig, get_model_config
from goiter_authz._core.rule import Rule
from goiter_authz._engine.arguments import checked_action, models_declaring
from goiter_authz._engine.checks.model_level import model_level_rules
from goiter_authz._engine.rules.conditions import UnknownRow, ValueSource, condition_paths
from goiter_authz._engine.rules.impersonation import (
    SUPERUSER_VETO,
    fence_impersonation,
    is_impersonation,
)
from goiter_authz._engine.rules.loader import RuleLoader
from goiter_authz._engine.snapshot.field_values import (
    preload_values,
    values_of_row,
    values_of_unsaved,
)
from goiter_authz._engine.snapshot.object_relations import ObjectRelations
from goiter_authz._engine.snapshot.reader import Snapshot
from goiter_authz._languages.conditions.paths import RESOURCE


class Reason(Enum):
    RULES = auto()
    SUPERUSER = auto()
    INACTIVE = auto()
    UNREGISTERED = auto()
    OTHER_MODEL = auto()
    NO_ROW = auto()
    NO_SCOPE = auto()
    OUTSIDE_SCOPE = auto()
    KEY_TAKEN = auto()
    ALLOW_ALL = auto()
    EMPTY_SET = auto()


class TargetKind(Enum):
    ROW = auto()
    UNSAVED = auto()
    WHOLE_MODEL = auto()
    NO_TARGET = auto()


class Requirement(NamedTuple):
    """One thing that must be allowed. A question is allowed when all its parts are."""

    about: TargetKind
    action: str
    config: ModelConfig | None
    places: tuple[ObjectRelations, ...]  # the row itself, or the scopes that the part is asked in
    obj: Model | None = None

    @property
    def place(self) -> ObjectRelations | None:
        return self.places[0] if self.places else None

    @property
    def scopes(self) -> frozenset[RowRef]:
        return frozenset(scope for relations in self.places for scope in relations.scopes)


def requirements_for(
    snapshot: Snapshot, action: str, target: object, scope: Scope | None
) -> list[Requirement] | Reason:
    """The parts of a question, or why it is refused before any rule is read."""
    place: tuple[ObjectRelations, ...] = ()
    if scope is not None and scope is not ROOT:
        if not (relations := snapshot.relations_of(scope)):
            return Reason.NO_SCOPE
        place = (relations,)
    if isinstance(target, Model):
        return _about_object(snapshot, action, target, place)
    if target is None:
        if (word := checked_action(action, None)) is None:
            return _about_declaring(action, place)
        return [Requirement(TargetKind.NO_TARGET, word, None, place)]
    if not (isinstance(target, type) and issubclass(target, Model)):
        raise TypeError(f"A target is an object, a model or None, not {target!r}.")
    if (config := get_model_config(target)) is None:
        return Reason.UNREGISTERED
    if (word := checked_action(action, config)) is None:
        return Reason.OTHER_MODEL
    return [Requirement(TargetKind.WHOLE_MODEL, word, config, place)]


def _about_object(
    snapshot: Snapshot, action: str, obj: Model, place: tuple[ObjectRelations, ...]
) -> list[Requirement] | Reason:
    if (config := get_model_config(obj.__class__)) is None:
        return Reason.UNREGISTERED
    word = checked_action(action, config)
    # An instance that was never saved can still carry a stored row's key, and overwrite that row.
    if not (relations := snapshot.relations_of(obj)):
        if word is None or not obj._state.adding:
            return Reason.NO_ROW
        return requirements_for_unsaved(snapshot, word, config, obj, place)
    if place and place[0].ref not in relations.scopes:
        return Reason.OUTSIDE_SCOPE
    if word is None:
        return _about_declaring(action, (relations,))
    if word != ADD:
        return [Requirement(TargetKind.ROW, word, config, (relations,), obj)]
    return (
        Reason.KEY_TAKEN
        if obj._state.adding
        else [Requirement(TargetKind.WHOLE_MODEL, word, config, (relations,))]
    )


def _about_declaring(action: str, place: tuple[ObjectRelations, ...]) -> list[Requirement] | Reason:
    found = [
        Requirement(TargetKind.WHOLE_MODEL, word, config, place)
        for config, word in models_declaring(action)
    ]
    return found or Reason.UNREGISTERED


def requirements_for_unsaved(
    snapshot: Snapshot,
    word: str,
    config: ModelConfig,
    obj: Model,
    place: tuple[ObjectRelations, ...],
) -> list[Requirement] | Reason:
    (placed,) = snapshot.placements(config, [obj])
    direct = tuple(relations for relations in placed if relations)
    if len(direct) < len(placed):
        return Reason.NO_SCOPE
    if place and all(place[0].ref not in relations.scopes for relations in direct):
        if not any(
            not way.path and way.config.base_model is place[0].ref.model
            for way in config.parent_relations
        ):
            return Reason.OUTSIDE_SCOPE
        direct += place  # where it is going to be put, by group
    if word != ADD or not direct:
        return [Requirement(TargetKind.UNSAVED, word, config, direct, obj)]
    return [
        Requirement(TargetKind.UNSAVED, word, config, (relations,), obj)
        for relations in innermost(direct)
    ]


def innermost(places: Sequence[ObjectRelations]) -> list[ObjectRelations]:
    return [
        outer
        for outer in places
        if not any(outer.ref in inner.scopes and inner.ref not in outer.scopes for inner in places)
    ]


def applicable_rules(loader: RuleLoader, part: Requirement) -> list[Rule]:
    """The rules that take the part in, if their conditions hold."""
    rules = _applying(loader, part)
    if not is_impersonation(part.action, part.config) or loader.ignores_impersonation_limits:
        return rules
    if part.about is TargetKind.ROW:
        return fence_impersonation(loader.snapshot, rules, part.places[0].ref.key)
    return [*rules, SUPERUSER_VETO]  # every user would take in the superusers


def _applying(loader: RuleLoader, part: Requirement) -> list[Rule]:
    about, word, config = part[:3]
    if config is None:
        rules = loader.for_no_target(part.scopes)
    elif about is TargetKind.ROW:
        key = part.places[0].ref.key
        rules = loader.for_objects(config, [key])[key]
    elif about is TargetKind.WHOLE_MODEL:
        return model_level_rules(
            loader.snapshot, config, word, loader.for_model(config), part.place
        )
    else:
        scopes = part.scopes
        rules = [
            rule
            for rule in loader.for_model(config)
            if rule.is_model_level and rule.reaches(scopes)
        ]
    return [rule for rule in rules if rule.covers(word, config, loader.snapshot.now)]


def resource_values(snapshot: Snapshot, part: Requirement, rules: Sequence[Rule]) -> ValueSource:
    """Where the conditions of these rules find the values of ``resource``."""
    if part.about is TargetKind.ROW:
        key = part.places[0].ref.key
        preload_values(snapshot, condition_paths(rules, part.config, RESOURCE), [key])
        return lambda route: values_of_row(snapshot, route, key)
    if part.obj is not None:
        return partial(values_of_unsaved, snapshot, obj=part.obj)
    return UnknownRow
