"""Turns a verdict into a ``Decision``: the rule that decided, the paths to it, and prose."""

import json
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace

from django.db.models import Model
from django.utils.translation import gettext as _

from goiter_authz._core.precedence import rank
from goiter_authz._core.rule import Rule
from goiter_authz._core.rule_origins import BuiltIn, ModelPermission, Ownership
from goiter_authz._core.seats import SeatOrigin
from goiter_authz._core.settings import get_setting
from goiter_authz._core.wording import accessor_name, display_name, quoted
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._engine.checks.evaluate import Verdict
from goiter_authz._engine.checks.requirements import Reason, Requirement, TargetKind
from goiter_authz._engine.explain_paths import RulePaths, paths_to_rule
from goiter_authz._engine.explain_seats import describe_seat_rule, seat_sentences
from goiter_authz._engine.rules.model_permissions import model_permissions_of_user
from goiter_authz._engine.rules.resolved_file_rule import ResolvedFileRule
from goiter_authz._languages.code.declarations import CodeRule
from goiter_authz.models import RoleAccess
from goiter_authz.models._references import unfiltered

# How many overruled rules, or rules with unmet conditions, an explanation lists.
_MAX_OTHER_RULES = 5
# The field of the user that each of these reasons gives away.
_USER_FIELDS = {Reason.SUPERUSER: "is_superuser", Reason.INACTIVE: "is_active"}


@dataclass(frozen=True)
class Decision:
    """An answer with its reasons. It is true when allowed, and ``str()`` reads as prose."""

    allowed: bool
    rule: RoleAccess | None = None
    """The rule that decided, unsaved if it is a file's. None where no rule is written down."""
    group_path: tuple[Model, ...] = ()
    """From the accessor's own group up to the one that the rule names."""
    target_path: tuple[Model, ...] = ()
    """From the group that holds the object up to the one that the rule names."""
    scope_path: tuple[Model, ...] = ()
    """From the object, or the scope asked about, out to the rule's scope."""
    _lines: tuple[str, ...] = field(default=(), repr=False)

    def __bool__(self) -> bool:
        return self.allowed

    def __str__(self) -> str:
        return "\n  ".join(self._lines)


class Disclosure:
    """How much an explanation tells its reader. This one, for the application, tells all."""

    def name(self, row: Model) -> str:
        return display_name(row)

    def shows_rule(self, rule: Rule) -> bool:
        return True

    def shows_user_field(self, user: object, name: str) -> bool:
        return True

    def shows_django_permissions(self) -> bool:
        return True

    def sentence(self, row: RoleAccess) -> str:
        return str(row)


_FULL_DISCLOSURE = Disclosure()


def explain_verdict(
    context: AccessorContext,
    verdict: Verdict,
    action: object,
    target: object,
    scope: object,
    disclosure: Disclosure = _FULL_DISCLOSURE,
) -> Decision:
    """Explain a verdict of ``evaluate``."""
    used = dict(context.snapshot.context.used)
    decision = _explain_rules(context, verdict, action, target, scope, disclosure)
    is_hidden = verdict.rule is not None and not disclosure.shows_rule(verdict.rule)
    if not used or is_hidden:
        return decision
    values = ", ".join(_context_phrase(name, value) for name, value in sorted(used.items()))
    return replace(decision, _lines=(*decision._lines, _("Context: %s.") % values))


def _context_phrase(name: str, value: object) -> str:
    if value is None:
        return _("%s is missing") % name
    if isinstance(value, bool | str):
        value = json.dumps(value)  # text from a request cannot forge a line
    return _("%(name)s is %(value)s") % {"name": name, "value": value}


def _explain_rules(
    context: AccessorContext,
    verdict: Verdict,
    action: object,
    target: object,
    scope: object,
    disclosure: Disclosure,
) -> Decision:
    headline = _headline(context, verdict, action, target, scope, disclosure.name)
    rule = verdict.rule
    requirement = verdict.requirement
    if _has_hidden_cause(context, verdict, disclosure):
        reason = _("Decided by: %s.") % _("a rule that you do not manage")
        return Decision(verdict.allowed, _lines=(headline, reason))
    if requirement is None:
        # Either no rule was read, or only code rules were. There are no paths to show.
        if rule is None:
            reason = _reason_sentence(verdict.reason)
        else:
            reason = _("Decided by: %s.") % rule.name
        return Decision(verdict.allowed, _lines=(headline, reason))
    if rule is None:
        reasons = _why_no_rule(context, verdict, requirement, disclosure)
        return Decision(False, _lines=(headline, *reasons))

    overruled = _overruled_by(rule, verdict.applied)
    rule_rows = _RuleRows(context, [rule, *overruled], disclosure)
    row = rule_rows.row_of(rule)
    lines = [headline, _("Decided by: %s.") % rule_rows.describe(rule)]
    if row is not None and row.description:
        lines.append(_("Its description: %s.") % quoted(row.description))

    paths = paths_to_rule(context, rule, requirement)
    lines += seat_sentences(context, paths.accessor, disclosure.name)
    lines += _path_sentences(paths, disclosure.name)
    if rule.deny and requirement.kind is TargetKind.WHOLE_MODEL:
        lines.append(_("The question is about every such object, and this deny could reach one."))
    for other in overruled:
        lines.append(_("Overruled: %s.") % rule_rows.describe(other))
    return Decision(verdict.allowed, row, paths.accessor, paths.target, paths.scope, tuple(lines))


def _has_hidden_cause(context: AccessorContext, verdict: Verdict, disclosure: Disclosure) -> bool:
    """A hidden flag reads just like a hidden rule, since words of its own would give it away."""
    if verdict.reason in _USER_FIELDS:
        return not disclosure.shows_user_field(context.accessor, _USER_FIELDS[verdict.reason])
    return verdict.rule is not None and not disclosure.shows_rule(verdict.rule)


class _RuleRows:
    """The ``RoleAccess`` rows behind some rules, read in one query."""

    def __init__(
        self, context: AccessorContext, rules: Iterable[Rule], disclosure: Disclosure
    ) -> None:
        self._context = context
        self._disclosure = disclosure
        ids = [rule.stored_id for rule in rules if rule.stored_id is not None]
        self._rows: dict[int | None, RoleAccess] = unfiltered(RoleAccess).in_bulk(ids)

    def row_of(self, rule: Rule) -> RoleAccess | None:
        """A stored rule's row, or an unsaved one for a file's rule. Other rules have none."""
        if isinstance(rule.origin, ResolvedFileRule):
            return rule.origin.row()
        return self._rows.get(rule.stored_id)

    def describe(self, rule: Rule) -> str:
        if not self._disclosure.shows_rule(rule):
            return _("a rule that you do not manage")
        origin = rule.origin
        if isinstance(origin, CodeRule | BuiltIn):
            return rule.name
        if isinstance(origin, ResolvedFileRule):
            return f"{self._disclosure.sentence(origin.row())} ({rule.name})"
        if isinstance(origin, Ownership):
            return _("ownership, through %s") % quoted(origin.owner.path)
        if isinstance(origin, SeatOrigin):
            return describe_seat_rule(self._context, origin, self._disclosure.name)
        if isinstance(origin, ModelPermission):
            return _("Django's permission %s") % quoted(origin.name)
        row = self.row_of(rule)
        if row is None:
            return _("a rule that has since been deleted")
        return self._disclosure.sentence(row)


def _headline(
    context: AccessorContext,
    verdict: Verdict,
    action: object,
    target: object,
    scope: object,
    name: Callable[[Model], str],
) -> str:
    if verdict.allowed:
        template = _("Allowed: %(who)s may %(action)s")
    else:
        template = _("Refused: %(who)s may not %(action)s")
    phrases = [template % {"who": accessor_name(context.accessor), "action": quoted(action)}]

    requirement = verdict.requirement
    if requirement and requirement.config and requirement.kind is TargetKind.WHOLE_MODEL:
        phrases.append(_("on every %s") % requirement.config.model._meta.verbose_name)
        if isinstance(target, Model):
            scope = target  # the object stood for the scope to ask in
    elif isinstance(target, Model) and target._state.adding:
        phrases.append(_("on a new %s") % target._meta.verbose_name)
    elif isinstance(target, Model):
        phrases.append(_("on %s") % name(target))
    elif target is not None:
        phrases.append(_("on %s") % display_name(target))

    if isinstance(scope, Model):
        phrases.append(_("within %s") % name(scope))
    return " ".join(phrases) + "."


def _reason_sentence(reason: Reason) -> str:
    # Built at each call, so that it is in the active language.
    sentences = {
        Reason.RULES: _("No rule allows it."),
        Reason.ALLOW_ALL: _("A test has switched on allow_all()."),
        Reason.EMPTY_SET: _("An empty set is never allowed."),
        Reason.SUPERUSER: _("An active superuser may do everything."),
        Reason.INACTIVE: _("An inactive or unsaved user may do nothing."),
        Reason.UNREGISTERED: _("The model is not registered, so no rule can cover it."),
        Reason.OTHER_MODEL: _("The permission belongs to another model."),
        Reason.OTHER_DATABASE: _(
            "The object or the user is from a database or schema that these rules are not for."
        ),
        Reason.NO_ROW: _("The object is not in the database."),
        Reason.NO_SCOPE: _("The scope is not a stored object of a registered model."),
        Reason.OUTSIDE_SCOPE: _("The object does not lie in that scope."),
        Reason.KEY_TAKEN: _("A stored object has this key already, and saving would overwrite it."),
    }
    return sentences[reason]


def _overruled_by(winner: Rule, applied: Sequence[Rule]) -> list[Rule]:
    """The first few rules that would have given the other answer, but rank lower."""
    overruled = [rule for rule in applied if rule.deny != winner.deny and rank(rule) < rank(winner)]
    return overruled[:_MAX_OTHER_RULES]


def _path_sentences(paths: RulePaths, name: Callable[[Model], str]) -> list[str]:
    sentences = []
    for template, path in (
        (_("The user is in: %s."), paths.accessor),
        (_("The object is in: %s."), paths.target),
        (_("Way to the rule's scope: %s."), paths.scope),
    ):
        if path:
            sentences.append(template % " -> ".join(name(row) for row in path))
    return sentences


def _why_no_rule(
    context: AccessorContext, verdict: Verdict, requirement: Requirement, disclosure: Disclosure
) -> list[str]:
    """Say that no rule allows it, and name whatever came close."""
    lines = [_("No rule allows it.")]
    unmet_allows = [rule for rule in verdict.unmet if not rule.deny][:_MAX_OTHER_RULES]
    rule_rows = _RuleRows(context, unmet_allows, disclosure)
    for rule in unmet_allows:
        lines.append(_("Its conditions are not met: %s.") % rule_rows.describe(rule))

    if requirement.kind is TargetKind.WHOLE_MODEL:
        lines.append(_("Only a rule on the model or on everything covers every such object."))
    if any(rule.fields and not rule.deny for rule in verdict.applied):
        lines.append(_("A rule allows some fields, but not all that were asked for."))
    if _owns_target(context, requirement):
        lines.append(_("The user owns the object, but ownership is off, lapsed or not enough."))
    if not disclosure.shows_django_permissions():
        return lines
    for permission in _ignored_model_permissions(context, requirement):
        template = _("Django's permission %s is ignored, since MODEL_PERMISSIONS is off.")
        lines.append(template % quoted(permission))
    return lines


def _owns_target(context: AccessorContext, requirement: Requirement) -> bool:
    if requirement.kind is not TargetKind.ROW:
        return False
    return any(owner in context.groups.principals for _relation, owner in requirement.row.owners)


def _ignored_model_permissions(context: AccessorContext, requirement: Requirement) -> list[str]:
    """The user's Django permissions that would count if ``MODEL_PERMISSIONS`` were on."""
    config = requirement.config
    user_key = context.identity.user_key
    if config is None or user_key is None or get_setting("MODEL_PERMISSIONS"):
        return []
    permissions: list[str] = []
    for rule in model_permissions_of_user(user_key):
        if rule.concerns_model(config) and rule.covers(requirement.action, config, context.now):
            permissions += rule.actions
    return permissions
