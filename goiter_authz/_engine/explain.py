"""Why a question got its answer."""

from collections import defaultdict, deque
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeVar

from django.contrib.auth.models import Group as AuthGroup
from django.db.models import Model, Q
from django.utils.translation import gettext as _

from goiter_authz._core.keys import RowRef, to_key
from goiter_authz._core.rule import ON_GROUP, Principal, Rule
from goiter_authz._core.rule_origins import BuiltIn, ModelPermission, Ownership
from goiter_authz._core.settings import get_setting
from goiter_authz._core.wording import accessor_name, display_name, quoted
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._engine.checks.evaluate import Verdict
from goiter_authz._engine.checks.requirements import Reason, Requirement, TargetKind
from goiter_authz._engine.rules.file_rules import ResolvedFileRule
from goiter_authz._engine.rules.model_permissions import model_permissions_of_user
from goiter_authz._engine.snapshot.object_relations import ObjectRelations
from goiter_authz._languages.code.declarations import CodeRule
from goiter_authz.models import Group, GroupMember, RoleAccess
from goiter_authz.models._group import GroupLink
from goiter_authz.models._references import reference_columns, unfiltered

_N = TypeVar("_N", bound=Hashable)
_OVERRULED_SHOWN = 5


@dataclass(frozen=True)
class Decision:
    """An answer with its reasons. It is true when allowed, and ``str()`` reads as prose."""

    allowed: bool
    rule: RoleAccess | None = None
    """The rule that decided, unsaved if it is a file's. None for an owner, a superuser or code."""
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


def explain_verdict(
    context: AccessorContext,
    verdict: Verdict,
    action: object,
    target: object,
    scope: object,
    name: Callable[[Model], str] = display_name,
) -> Decision:
    who = accessor_name(context.accessor)
    lines = [_headline(verdict, who, action, target, scope)]
    rule, part = verdict.rule, verdict.part
    if part is None:
        reason = _("Decided by: %s.") % rule.name if rule else _reason(verdict.why)
        return Decision(verdict.allowed, _lines=(*lines, reason))
    if rule is None:
        return Decision(False, _lines=(*lines, *_nothing_allows(context, verdict, part)))
    overruled = [r for r in verdict.applied if r.deny != rule.deny and r.rank < rule.rank]
    overruled = overruled[:_OVERRULED_SHOWN]
    stored = _stored([rule, *overruled])
    row = _row(rule, stored)
    lines.append(_("Decided by: %s.") % _in_words(rule, stored))
    if row and row.description:
        lines.append(_("Its description: %s.") % quoted(row.description))
    groups = _accessor_path(context, rule.accessor)
    held = _target_path(context, rule, part)
    scopes = _scope_path(rule, part)
    for label, path in (
        (_("The user is in: %s."), groups),
        (_("The object is in: %s."), held),
        (_("Way to the rule's scope: %s."), scopes),
    ):
        if path:
            lines.append(label % " -> ".join(map(name, path)))
    if rule.deny and part.about is TargetKind.WHOLE_MODEL:
        lines.append(_("The question is about every such object, and this deny could reach one."))
    lines += [_("Overruled: %s.") % _in_words(each, stored) for each in overruled]
    return Decision(verdict.allowed, row, groups, held, scopes, tuple(lines))


def _headline(verdict: Verdict, who: str, action: object, target: object, scope: object) -> str:
    part = verdict.part
    text = (
        _("Allowed: %(who)s may %(action)s")
        if verdict.allowed
        else _("Refused: %(who)s may not %(action)s")
    )
    text %= {"who": who, "action": quoted(action)}
    if part and part.config and part.about is TargetKind.WHOLE_MODEL:
        text += " " + _("on every %s") % part.config.model._meta.verbose_name
        scope = target if isinstance(target, Model) else scope
    elif isinstance(target, Model) and target._state.adding:
        text += " " + _("on a new %s") % target._meta.verbose_name
    elif target is not None:
        text += " " + _("on %s") % display_name(target)
    if isinstance(scope, Model):
        text += " " + _("within %s") % display_name(scope)
    return text + "."


def _reason(why: Reason) -> str:
    return {
        Reason.RULES: _("No rule allows it."),
        Reason.ALLOW_ALL: _("A test has switched on allow_all()."),
        Reason.EMPTY_SET: _("An empty set is never allowed."),
        Reason.SUPERUSER: _("An active superuser may do everything."),
        Reason.INACTIVE: _("An inactive or unsaved user may do nothing."),
        Reason.UNREGISTERED: _("The model is not registered, so no rule can cover it."),
        Reason.OTHER_MODEL: _("The permission belongs to another model."),
        Reason.NO_ROW: _("The object is not in the database."),
        Reason.NO_SCOPE: _("The scope is not a stored object of a registered model."),
        Reason.OUTSIDE_SCOPE: _("The object does not lie in that scope."),
        Reason.KEY_TAKEN: _("A stored object has this key already, and saving would overwrite it."),
    }[why]


def _nothing_allows(context: AccessorContext, verdict: Verdict, part: Requirement) -> list[str]:
    lines = [_("No rule allows it.")]
    unmet = [rule for rule in verdict.unmet if not rule.deny][:_OVERRULED_SHOWN]
    stored = _stored(unmet)
    lines += [_("Its conditions are not met: %s.") % _in_words(rule, stored) for rule in unmet]
    if part.about is TargetKind.WHOLE_MODEL:
        lines.append(_("Only a rule on the model or on everything covers every such object."))
    if any(rule.fields and not rule.deny for rule in verdict.applied):
        lines.append(_("A rule allows some fields, but not all that were asked for."))
    if part.about is TargetKind.ROW and any(
        principal in context.groups.principals for _owner, principal in part.places[0].owners
    ):
        lines.append(_("The user owns the object, but ownership is off, lapsed or not enough."))
    if (
        part.config
        and context.identity.user_key is not None
        and not get_setting("MODEL_PERMISSIONS")
    ):
        lines += [
            _("Django's permission %s is ignored, since MODEL_PERMISSIONS is off.") % quoted(name)
            for rule in model_permissions_of_user(context.identity.user_key)
            if rule.concerns_model(part.config)
            and rule.covers(part.action, part.config, context.now)
            for name in rule.actions
        ]
    return lines


def _stored(rules: list[Rule]) -> dict[Any, RoleAccess]:
    return unfiltered(RoleAccess).in_bulk(
        [each.stored_id for each in rules if each.stored_id is not None]
    )


def _row(rule: Rule, stored: Mapping[Any, RoleAccess]) -> RoleAccess | None:
    return (
        rule.origin.row()
        if isinstance(rule.origin, ResolvedFileRule)
        else stored.get(rule.stored_id)
    )


def _in_words(rule: Rule, stored: Mapping[Any, RoleAccess]) -> str:
    if isinstance(rule.origin, CodeRule | BuiltIn):
        return rule.name
    if isinstance(rule.origin, ResolvedFileRule):
        return f"{rule.origin.row()} ({rule.name})"
    if isinstance(rule.origin, Ownership):
        return _("ownership, through %s") % quoted(rule.origin.owner.path)
    if isinstance(rule.origin, ModelPermission):
        return _("Django's permission %s") % quoted(rule.origin.name)
    return str(stored.get(rule.stored_id) or _("a rule that has since been deleted"))


def _shortest(
    starts: Iterable[_N], onward: Mapping[_N, Iterable[_N]], is_end: Callable[[_N], bool]
) -> list[_N]:
    came_from: dict[_N, _N | None] = dict.fromkeys(starts)
    queue = deque(came_from)
    while queue:
        node = queue.popleft()
        if is_end(node):
            path = [node]
            while (previous := came_from[path[-1]]) is not None:
                path.append(previous)
            return path[::-1]
        for following in onward.get(node, ()):
            if following not in came_from:
                came_from[following] = node
                queue.append(following)
    return []


def _group_path(
    context: AccessorContext, member: Q, among: Iterable[Any], end: object
) -> tuple[Model, ...]:
    current = Q(expires_at=None) | Q(expires_at__gt=context.now)
    memberships = unfiltered(GroupMember).filter(member, current).order_by("-pk")
    entered_by = dict(memberships.values_list("group", "auth_group"))
    parents = defaultdict(list)
    links = unfiltered(GroupLink).filter(from_group__in=among).order_by("pk")
    for child, parent in links.values_list("from_group", "to_group"):
        parents[child].append(parent)
    ids = _shortest(sorted(entered_by), parents, lambda group: group == end)
    groups = unfiltered(Group).in_bulk(ids)
    through = (
        unfiltered(AuthGroup).filter(pk=entered_by[ids[0]]) if ids and entered_by[ids[0]] else ()
    )
    return (*through, *(groups[each] for each in ids if each in groups))


def _accessor_path(context: AccessorContext, accessor: Principal) -> tuple[Model, ...]:
    if accessor.kind == "auth_group":
        return tuple(unfiltered(AuthGroup).filter(pk=accessor.key))
    if accessor.kind != "group":
        return ()
    member = Q(user=context.identity.user_key) | Q(
        auth_group__in=context.groups.keys_of("auth_group")
    )
    return _group_path(context, member, context.groups.keys_of("group"), accessor.key)


def _target_path(context: AccessorContext, rule: Rule, part: Requirement) -> tuple[Model, ...]:
    if rule.target_kind != ON_GROUP or part.about is not TargetKind.ROW:
        return ()
    relations = part.places[0]
    return _group_path(
        context, Q(**reference_columns("object", relations.ref)), relations.groups, rule.key
    )


def _scope_path(rule: Rule, part: Requirement) -> tuple[Model, ...]:
    relations: ObjectRelations | None = next(
        (each for each in part.places if rule.scope in each.scopes), None
    )
    if relations is None:
        return ()
    start = (relations.config, relations.ref.key)
    nodes = _shortest(
        [start],
        relations.graph.above,
        lambda node: RowRef(node[0].base_model, node[1]) == rule.scope,
    )
    found = {
        (config, to_key(config.model, pk)): obj
        for config in {config for config, _key in nodes}
        for pk, obj in unfiltered(config.model)
        .in_bulk([k for e, k in nodes if e is config])
        .items()
    }
    return tuple(found[node] for node in nodes if node in found)
