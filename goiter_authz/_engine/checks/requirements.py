"""What a question means, whoever asks it, and which rules apply to it."""

from collections.abc import Sequence
from enum import Enum, auto
from functools import partial
from typing import NamedTuple

from django.db.models import Model

from goiter_authz._core.actions import ADD, ALL, permissions, word_for
from goiter_authz._core.constants import ANY_FIELD, ROOT, FieldNames, Scope
from goiter_authz._core.keys import Ref
from goiter_authz._core.registry import Entry, entry_for
from goiter_authz._core.rule import AskedFields, Rule
from goiter_authz._core.wording import near_miss
from goiter_authz._engine.checks import model_level as whole
from goiter_authz._engine.rules import conditions, impersonation
from goiter_authz._engine.rules.loader import Rulebook
from goiter_authz._engine.snapshot import field_values as values
from goiter_authz._engine.snapshot.object_relations import Facts, Reader
from goiter_authz._languages.conditions.paths import RESOURCE


class Why(Enum):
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


class About(Enum):
    ROW = auto()
    UNSAVED = auto()
    WHOLE_MODEL = auto()
    NO_TARGET = auto()


class Part(NamedTuple):
    """One thing that must be allowed. A question is allowed when all its parts are."""

    about: About
    word: str
    entry: Entry | None
    places: tuple[Facts, ...]  # the row itself, or the scopes that the part is asked in
    obj: Model | None = None

    @property
    def place(self) -> Facts | None:
        return self.places[0] if self.places else None

    @property
    def scopes(self) -> frozenset[Ref]:
        return frozenset(scope for facts in self.places for scope in facts.scopes)


def parts(reader: Reader, action: str, target: object, scope: Scope | None) -> list[Part] | Why:
    """The parts of a question, or why it is refused before any rule is read."""
    place: tuple[Facts, ...] = ()
    if scope is not None and scope is not ROOT:
        if not (facts := reader.facts_of(scope)):
            return Why.NO_SCOPE
        place = (facts,)
    if isinstance(target, Model):
        return _about_object(reader, action, target, place)
    if target is None:
        if (word := asked_word(action, None)) is None:
            return _about_declaring(action, place)
        return [Part(About.NO_TARGET, word, None, place)]
    if not (isinstance(target, type) and issubclass(target, Model)):
        raise TypeError(f"A target is an object, a model or None, not {target!r}.")
    if (entry := entry_for(target)) is None:
        return Why.UNREGISTERED
    if (word := asked_word(action, entry)) is None:
        return Why.OTHER_MODEL
    return [Part(About.WHOLE_MODEL, word, entry, place)]


def _about_object(
    reader: Reader, action: str, obj: Model, place: tuple[Facts, ...]
) -> list[Part] | Why:
    if (entry := entry_for(obj.__class__)) is None:
        return Why.UNREGISTERED
    word = asked_word(action, entry)
    # An instance that was never saved can still carry a stored row's key, and overwrite that row.
    if not (facts := reader.facts_of(obj)):
        if word is None or not obj._state.adding:
            return Why.NO_ROW
        return about_unsaved(reader, word, entry, obj, place)
    if place and place[0].ref not in facts.scopes:
        return Why.OUTSIDE_SCOPE
    if word is None:
        return _about_declaring(action, (facts,))
    if word != ADD:
        return [Part(About.ROW, word, entry, (facts,), obj)]
    return Why.KEY_TAKEN if obj._state.adding else [Part(About.WHOLE_MODEL, word, entry, (facts,))]


def _about_declaring(action: str, place: tuple[Facts, ...]) -> list[Part] | Why:
    found = [Part(About.WHOLE_MODEL, word, entry, place) for entry, word in declaring(action)]
    return found or Why.UNREGISTERED


def about_unsaved(
    reader: Reader, word: str, entry: Entry, obj: Model, place: tuple[Facts, ...]
) -> list[Part] | Why:
    (placed,) = reader.placements(entry, [obj])
    direct = tuple(facts for facts in placed if facts)
    if len(direct) < len(placed):
        return Why.NO_SCOPE
    if place and all(place[0].ref not in facts.scopes for facts in direct):
        if not any(not way.path and way.entry.root is place[0].ref.model for way in entry.ways):
            return Why.OUTSIDE_SCOPE
        direct += place  # where it is going to be put, by group
    if word != ADD or not direct:
        return [Part(About.UNSAVED, word, entry, direct, obj)]
    return [Part(About.UNSAVED, word, entry, (facts,), obj) for facts in innermost(direct)]


def innermost(places: Sequence[Facts]) -> list[Facts]:
    return [
        outer
        for outer in places
        if not any(outer.ref in inner.scopes and inner.ref not in outer.scopes for inner in places)
    ]


def applying(book: Rulebook, part: Part) -> list[Rule]:
    """The rules that take the part in, if their conditions hold."""
    rules = _applying(book, part)
    if not impersonation.is_asked(part.word, part.entry) or book.weighs_rules_only:
        return rules
    if part.about is About.ROW:
        return impersonation.on_row(book, rules, part.places[0].ref.key)
    return [*rules, impersonation.VETO]  # every user would take in the superusers


def _applying(book: Rulebook, part: Part) -> list[Rule]:
    about, word, entry = part[:3]
    if entry is None:
        rules = book.rules_without_target(part.scopes)
    elif about is About.ROW:
        key = part.places[0].ref.key
        rules = book.cases(entry, [key])[key]
    elif about is About.WHOLE_MODEL:
        return whole.bearing(book, entry, word, book.rules_about(entry), part.place)
    else:
        scopes = part.scopes
        rules = [rule for rule in book.rules_about(entry) if rule.is_wide and rule.reaches(scopes)]
    return [rule for rule in rules if rule.covers(word, entry, book.now)]


def resource_side(reader: Reader, part: Part, rules: Sequence[Rule]) -> conditions.Side:
    """Where the conditions of these rules find the values of ``resource``."""
    if part.about is About.ROW:
        key = part.places[0].ref.key
        values.preload(reader, conditions.routes(rules, part.entry, RESOURCE), [key])
        return lambda route: values.of_row(reader, route, key)
    if part.obj is not None:
        return partial(values.of_unsaved, reader, obj=part.obj)
    return conditions.SomeRow


def asked_word(action: str, entry: Entry | None) -> str | None:
    if not isinstance(action, str):
        raise TypeError(f"An action is a word such as 'view', not {action!r}.")
    if action == ALL:
        # An allow of '*' would answer yes although single actions are denied.
        raise ValueError("'*' belongs in rules. A check names one action.")
    return word_for(action, entry)


def declaring(action: str) -> list[tuple[Entry, str]]:
    """The registered models that declare a permission, each with its word there."""
    declared = permissions().get(action, {}).items()
    return [(entry, word) for model, word in declared if (entry := entry_for(model))]


def is_ours(action: str, target: object) -> bool:
    """Is this a question about a registered model?"""
    model = target if isinstance(target, type) else target.__class__
    entry = entry_for(model) if issubclass(model, Model) else None
    return bool(entry and word_for(action, entry) is not None) or bool(declaring(action))


def given_fields(fields: FieldNames) -> AskedFields:
    if fields is ANY_FIELD:
        return fields
    return (fields,) if isinstance(fields, str) else tuple(fields)


def asked_fields(names: AskedFields, entry: Entry | None) -> AskedFields:
    if entry is None:
        return () if names is ANY_FIELD else names
    if names is ANY_FIELD or not names:
        return names
    for name in names:
        # An unknown name would slip past the deny on the field that was meant.
        if name not in entry.field_names:
            raise ValueError(
                f"{entry.model._meta.label} has no field {name!r}."
                f"{near_miss(name, entry.field_names)}"
            )
    return tuple(entry.field_names[name] for name in names)
