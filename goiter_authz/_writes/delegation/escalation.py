"""Does an actor manage what a write touches, and hold all that it gives, for as long?"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from typing import NoReturn

from django.db.models import Model, Q
from django.utils import timezone
from django.utils.translation import gettext as _

from goiter_authz._core.action_names import ALL_ACTIONS
from goiter_authz._core.actions import (
    ADD,
    EXPLICIT_ONLY_ACTIONS,
    FIELD_ACTIONS,
    MANAGE_ACCESS,
    VIEW,
    declared_permissions,
    normalize_actions,
    permissions_of_model,
)
from goiter_authz._core.batches import batches
from goiter_authz._core.constants import ANY_FIELD
from goiter_authz._core.exceptions import NotDelegable
from goiter_authz._core.keys import Key, RowRef
from goiter_authz._core.registry import ModelConfig, all_model_configs, get_model_config
from goiter_authz._core.rule import ON_EVERYTHING, ON_OBJECT, Rule
from goiter_authz._core.wording import accessor_name, display_name, quoted
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._engine.checks.evaluate import evaluate
from goiter_authz._engine.checks.model_level import can_contain
from goiter_authz._engine.checks.prefetch import prefetch_objects
from goiter_authz._engine.refusals import announce_refusal
from goiter_authz._engine.snapshot.field_values import stored_rows
from goiter_authz._engine.wording.display_names import fetch_rows
from goiter_authz._languages.code.declarations import declared_code_rules
from goiter_authz._tenancy.entering import may_enter
from goiter_authz.models import GroupMember
from goiter_authz.models._references import content_type_id, key_column, unfiltered

_ANY_OTHER = "any other action"  # no rule can name it, so only '*' holds it


@dataclass
class Effects:
    """What a write would do."""

    places: list[RowRef | None] = field(default_factory=list)  # each needs manage_access
    added: list[Rule] = field(default_factory=list)  # rules that come to hold for somebody
    removed: list[Rule] = field(default_factory=list)


def require_no_escalation(by: object, effects: Effects) -> None:
    now = timezone.now()
    lifted = [rule for rule in effects.removed if rule.deny]
    lifted_origins = {rule.origin for rule in lifted}
    actor = AccessorContext.for_delegation(by, now, lifted_origins)
    if actor.forced_decision:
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
        later = AccessorContext.for_delegation(by, moment, lifted_origins)
        judge.read_ahead(later)
        for rule in given:
            if rule.is_current(moment):
                judge.require_held(later, rule)


def _turning_points(actor: AccessorContext, given: Sequence[Rule]) -> list[datetime]:
    """When what the actor holds could lessen, and the last moment of each thing given."""
    if not given:
        return []
    rules = [rule for config in all_model_configs() for rule in actor.rules.for_model(config)]
    member = Q(auth_group__in=actor.groups.keys_of("auth_group")) | Q(
        user__in=actor.groups.keys_of("user")
    )
    memberships = [unfiltered(GroupMember).filter(member)]
    for root, keys in _objects(given).items():
        for config in _family(root):
            rules += [
                rule for case in actor.rules.for_objects(config, keys).values() for rule in case
            ]
        of_model = unfiltered(GroupMember).filter(object_type=content_type_id(root))
        column = f"{key_column('object', root)}__in"
        memberships += [of_model.filter(**{column: batch}) for batch in batches(keys)]
    moments = {each for rule in (*rules, *given) for each in (rule.starts_at, rule.expires_at)}
    for rows in memberships:
        moments.update(rows.filter(expires_at__gt=actor.now).values_list("expires_at", flat=True))
    never = actor.now.replace(year=9000, month=1, day=1)  # for conditions on the clock
    moments |= {(rule.expires_at or never) - timedelta(microseconds=1) for rule in given}
    return sorted(each for each in moments if each and each > actor.now)


def _objects(rules: Iterable[Rule]) -> dict[type[Model], list[Key]]:
    found = defaultdict(list)
    for rule in rules:
        if rule.target_kind == ON_OBJECT and rule.model and rule.key is not None:
            found[rule.model].append(rule.key)
    return found


def _family(model: type[Model]) -> list[ModelConfig]:
    """A rule on a row covers it as each of the models that extend its own."""
    return [config for config in all_model_configs() if model in config.lineage]


class _Judge:
    def __init__(self, actor: AccessorContext, effects: Effects) -> None:
        self.actor = actor
        rules = [*effects.added, *effects.removed]
        self.scopes = fetch_rows(filter(None, [*effects.places, *(r.scope for r in rules)]))
        self.rows: dict[RowRef, list[Model]] = defaultdict(list)
        for model, keys in _objects(rules).items():
            for config in _family(model):
                for key, row in stored_rows(actor.snapshot, config.model, keys).items():
                    self.rows[RowRef(model, key)].append(row)
        self.read_ahead(actor)

    def read_ahead(self, actor: AccessorContext) -> None:
        prefetch_objects(
            actor, [*self.scopes.values(), *(r for rows in self.rows.values() for r in rows)]
        )

    def _rows(self, rule: Rule) -> list[Model]:
        is_single = rule.target_kind == ON_OBJECT and rule.model and rule.key is not None
        return self.rows.get(RowRef(rule.model, rule.key), []) if is_single else []  # type: ignore[arg-type]

    def _manages(self, place: RowRef | None) -> bool:
        row = self.scopes[place] if place else None
        return evaluate(
            self.actor, MANAGE_ACCESS, row
        ).allowed  # a scope that is gone falls to ROOT

    def require_manager(self, place: RowRef | None, why: str = "") -> None:
        if not self._manages(place):
            row = self.scopes[place] if place else None
            text = _("%(who)s needs manage_access on %(where)s.")
            self._refuse(f"{text} {why}".strip(), MANAGE_ACCESS, row, where=self._name(row))

    def require_manager_of(self, rule: Rule) -> None:
        rows = self._rows(rule)
        if rows and all(evaluate(self.actor, MANAGE_ACCESS, row).allowed for row in rows):
            relations = self.actor.snapshot.relations_of(rows[0])
            # At ROOT, the rule would follow the object into another tenant.
            if rule.scope or (relations and not relations.tenants):
                return
        self.require_manager(rule.scope)

    def require_held(self, actor: AccessorContext, rule: Rule) -> None:
        for word, target, scope, fields in self._questions(actor, rule):
            if evaluate(actor, word, target, scope, fields).allowed:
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
        self, actor: AccessorContext, rule: Rule
    ) -> Iterator[tuple[str, Model | type[Model] | None, Model | None, list[str]]]:
        scope = self.scopes[rule.scope] if rule.scope and rule.target_kind != ON_OBJECT else None
        targets: Sequence[Model | type[Model]] = self._rows(rule)
        if rule.target_kind != ON_OBJECT:
            targets = [
                config.model for config in all_model_configs() if rule.concerns_model(config)
            ]
        for target in targets:
            config = get_model_config(target if isinstance(target, type) else type(target))
            assert config
            fields = sorted(rule.fields & config.field_names.keys())
            for word in _words(actor, rule, config) if fields or not rule.fields else ():
                if not (scope and rule.scope) or can_contain(rule.scope, config, word):
                    yield word, target, scope, fields
        if rule.target_kind == ON_EVERYTHING and not rule.fields:
            of_models = {w for each in declared_permissions().values() for w in each.values()}
            for word in filter(
                None, normalize_actions(rule.actions, None) - {ALL_ACTIONS, *of_models}
            ):
                yield word, None, scope, []

    def _name(self, row: Model | None) -> str:
        """The message is shown to the actor, so it names only what they may know of."""
        if row is None:
            return "ROOT"
        is_known = evaluate(self.actor, VIEW, row, None, ANY_FIELD).allowed
        if is_known or may_enter(self.actor, row):
            return display_name(row)
        return _("a hidden %s") % row._meta.verbose_name

    def _refuse(self, text: str, word: str, target: object, **parts: str) -> NoReturn:
        announce_refusal(self.actor.accessor, word, target)
        raise NotDelegable(text % {"who": accessor_name(self.actor.accessor), **parts})


def _words(actor: AccessorContext, rule: Rule, config: ModelConfig) -> list[str]:
    words = set(normalize_actions(rule.actions, config))
    if ALL_ACTIONS in words:
        # To hold '*' is to hold any word, and to be denied none.
        denied = [each.actions for each in actor.rules.for_model(config) if each.deny]
        meant = {word for each in denied for word in normalize_actions(each, config)}
        meant |= {word for code in declared_code_rules if code.deny for word in code.words(config)}
        words |= {
            _ANY_OTHER,
            *permissions_of_model(config).values(),
            *meant,
        } - EXPLICIT_ONLY_ACTIONS
    words -= {ALL_ACTIONS} if rule.is_model_level else {ALL_ACTIONS, ADD}
    return sorted(word for word in words if word and (word in FIELD_ACTIONS or not rule.fields))
