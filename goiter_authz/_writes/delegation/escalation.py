"""Does an actor manage what a write touches, and hold all that it gives, for as long?"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from typing import NoReturn

from django.db.models import Model, Q
from django.utils import timezone
from django.utils.translation import gettext as _

from goiter_authz._core import actions
from goiter_authz._core.actions import ADD, ALL, MANAGE, NAMED_ONLY, VIEW, WITH_FIELDS
from goiter_authz._core.constants import ANY_FIELD
from goiter_authz._core.exceptions import NotDelegable
from goiter_authz._core.keys import Key, Ref
from goiter_authz._core.registry import Entry, entries, entry_for
from goiter_authz._core.rule import ON_EVERYTHING, ON_OBJECT, Rule
from goiter_authz._core.wording import named, quoted, spoken
from goiter_authz._engine.accessor_context import Inquiry
from goiter_authz._engine.api import announce_refusal
from goiter_authz._engine.checks import evaluate as check
from goiter_authz._engine.checks import model_level as whole
from goiter_authz._engine.rules.object_rules import Case
from goiter_authz._engine.snapshot import field_values as values
from goiter_authz._engine.wording import display_names as naming
from goiter_authz._languages.code.declarations import declared
from goiter_authz._tenancy import entering
from goiter_authz.models import GroupMember
from goiter_authz.models import _references as refs

_ANY_OTHER = "any other action"  # no rule can name it, so only '*' holds it


@dataclass
class Effects:
    """What a write would do."""

    places: list[Ref | None] = field(default_factory=list)  # each needs manage_access
    added: list[Rule] = field(default_factory=list)  # rules that come to hold for somebody
    removed: list[Rule] = field(default_factory=list)


class _Actor(Inquiry):
    """The actor at one moment, and as though some denies were gone."""

    weighs_rules_only = True

    def __init__(self, accessor: object, at: datetime, gone: Collection[object]) -> None:
        super().__init__(accessor, at)
        self._gone = gone

    def _left(self, rules: Iterable[Rule]) -> list[Rule]:
        return [rule for rule in rules if rule.origin not in self._gone]

    def cases(self, entry: Entry, keys: Iterable[Key]) -> dict[Key, Case]:
        return {key: Case(self._left(rules)) for key, rules in super().cases(entry, keys).items()}

    def rules_about(self, entry: Entry) -> Sequence[Rule]:
        return self._left(super().rules_about(entry))

    def rules_without_target(self, scopes: frozenset[Ref]) -> Sequence[Rule]:
        return self._left(super().rules_without_target(scopes))


def require(by: object, effects: Effects) -> None:
    now = timezone.now()
    lifted = [rule for rule in effects.removed if rule.deny]
    actor = _Actor(by, now, {rule.origin for rule in lifted})
    if actor.settled:
        return
    given = [*(rule for rule in effects.added if not rule.deny), *lifted]
    judge = _Judge(actor, effects)
    for place in effects.places:
        judge.require_manager(place)
    for rule in (*effects.added, *effects.removed):
        judge.require_manager_of(rule)
    if any(rule.conditions or rule.priority for rule in (*effects.added, *lifted)):
        judge.require_manager(None, _("Conditions and priorities need it there."))
    given = [rule for rule in given if rule.expires_at is None or rule.expires_at > now]
    for rule in given:
        judge.require_held(actor, rule)
    for moment in _turning_points(actor, given):
        later = _Actor(by, moment, actor._gone)
        judge.read_ahead(later)
        for rule in given:
            if rule.is_current(moment):
                judge.require_held(later, rule)


def _turning_points(actor: Inquiry, given: Sequence[Rule]) -> list[datetime]:
    """When what the actor holds could lessen, and the last moment of each thing given."""
    if not given:
        return []
    rules = [rule for entry in entries() for rule in actor.rules_about(entry)]
    member = Q(auth_group__in=actor.keys_of("auth_group")) | Q(user__in=actor.keys_of("user"))
    memberships = [refs.rows(GroupMember).filter(member)]
    for root, keys in _objects(given).items():
        for entry in _family(root):
            rules += [rule for case in actor.cases(entry, keys).values() for rule in case]
        of_model = refs.rows(GroupMember).filter(object_type=refs.type_id(root))
        column = f"{refs.key_column('object', root)}__in"
        memberships += [of_model.filter(**{column: batch}) for batch in refs.batches(keys)]
    moments = {each for rule in (*rules, *given) for each in (rule.starts_at, rule.expires_at)}
    for rows in memberships:
        moments.update(rows.filter(expires_at__gt=actor.now).values_list("expires_at", flat=True))
    never = actor.now.replace(year=9000, month=1, day=1)  # for conditions on the clock
    moments |= {(rule.expires_at or never) - timedelta(microseconds=1) for rule in given}
    return sorted(each for each in moments if each and each > actor.now)


def _objects(rules: Iterable[Rule]) -> dict[type[Model], list[Key]]:
    found = defaultdict(list)
    for rule in rules:
        if rule.on == ON_OBJECT and rule.model and rule.key is not None:
            found[rule.model].append(rule.key)
    return found


def _family(model: type[Model]) -> list[Entry]:
    """A rule on a row covers it as each of the models that extend its own."""
    return [entry for entry in entries() if model in entry.lineage]


class _Judge:
    def __init__(self, actor: _Actor, effects: Effects) -> None:
        self.actor = actor
        rules = [*effects.added, *effects.removed]
        self.scopes = naming.fetched(filter(None, [*effects.places, *(r.scope for r in rules)]))
        self.rows: dict[Ref, list[Model]] = defaultdict(list)
        for model, keys in _objects(rules).items():
            for entry in _family(model):
                for key, row in values.stored_rows(actor, entry.model, keys).items():
                    self.rows[Ref(model, key)].append(row)
        self.read_ahead(actor)

    def read_ahead(self, actor: _Actor) -> None:
        check.load(
            actor, [*self.scopes.values(), *(r for rows in self.rows.values() for r in rows)]
        )

    def _rows(self, rule: Rule) -> list[Model]:
        is_single = rule.on == ON_OBJECT and rule.model and rule.key is not None
        return self.rows.get(Ref(rule.model, rule.key), []) if is_single else []  # type: ignore[arg-type]

    def _manages(self, place: Ref | None) -> bool:
        row = self.scopes[place] if place else None
        return check.judge(self.actor, MANAGE, row).allowed  # a scope that is gone falls to ROOT

    def require_manager(self, place: Ref | None, why: str = "") -> None:
        if not self._manages(place):
            row = self.scopes[place] if place else None
            text = _("%(who)s needs manage_access on %(where)s.")
            self._refuse(f"{text} {why}".strip(), MANAGE, row, where=self._name(row))

    def require_manager_of(self, rule: Rule) -> None:
        rows = self._rows(rule)
        if rows and all(check.judge(self.actor, MANAGE, row).allowed for row in rows):
            facts = self.actor.facts_of(rows[0])
            # At ROOT, the rule would follow the object into another tenant.
            if rule.scope or (facts and not facts.tenants):
                return
        self.require_manager(rule.scope)

    def require_held(self, actor: _Actor, rule: Rule) -> None:
        for word, target, scope, fields in self._questions(actor, rule):
            if check.judge(actor, word, target, scope, fields).allowed:
                continue
            text = (
                _("%(who)s cannot give %(action)s on %(what)s, since they do not hold it.")
                if actor is self.actor
                else _("%(who)s cannot give %(action)s on %(what)s for longer than they hold it.")
            )
            what = self._name(target) if isinstance(target, Model) else _("no target")
            if isinstance(target, type):
                what = _("every %s") % target._meta.verbose_name
            if scope:
                what += " " + _("within %s") % self._name(scope)
            action = _("every action") if word == _ANY_OTHER else quoted(word)
            self._refuse(text, word, target, action=action, what=what)

    def _questions(
        self, actor: _Actor, rule: Rule
    ) -> Iterator[tuple[str, Model | type[Model] | None, Model | None, list[str]]]:
        scope = self.scopes[rule.scope] if rule.scope and rule.on != ON_OBJECT else None
        targets: Sequence[Model | type[Model]] = self._rows(rule)
        if rule.on != ON_OBJECT:
            targets = [entry.model for entry in entries() if rule.concerns(entry)]
        for target in targets:
            entry = entry_for(target if isinstance(target, type) else type(target))
            assert entry
            fields = sorted(rule.fields & entry.field_names.keys())
            for word in _words(actor, rule, entry) if fields or not rule.fields else ():
                if not (scope and rule.scope) or whole.can_hold(rule.scope, entry, word):
                    yield word, target, scope, fields
        if rule.on == ON_EVERYTHING and not rule.fields:
            of_models = {w for each in actions.permissions().values() for w in each.values()}
            for word in filter(None, actions.words_for(rule.actions, None) - {ALL, *of_models}):
                yield word, None, scope, []

    def _name(self, row: Model | None) -> str:
        """The message is shown to the actor, so it names only what they may know of."""
        if row is None:
            return "ROOT"
        is_known = check.judge(self.actor, VIEW, row, None, ANY_FIELD).allowed
        if is_known or entering.may_enter(self.actor, row):
            return named(row)
        return _("a hidden %s") % row._meta.verbose_name

    def _refuse(self, text: str, word: str, target: object, **parts: str) -> NoReturn:
        announce_refusal(self.actor.accessor, word, target)
        raise NotDelegable(text % {"who": spoken(self.actor.accessor), **parts})


def _words(actor: Inquiry, rule: Rule, entry: Entry) -> list[str]:
    words = set(actions.words_for(rule.actions, entry))
    if ALL in words:
        # To hold '*' is to hold any word, and to be denied none.
        denied = [each.actions for each in actor.rules_about(entry) if each.deny]
        meant = {word for each in denied for word in actions.words_for(each, entry)}
        meant |= {word for code in declared if code.deny for word in code.words(entry)}
        words |= {_ANY_OTHER, *actions.permissions_of(entry).values(), *meant} - NAMED_ONLY
    words -= {ALL} if rule.is_wide else {ALL, ADD}
    return sorted(word for word in words if word and (word in WITH_FIELDS or not rule.fields))
