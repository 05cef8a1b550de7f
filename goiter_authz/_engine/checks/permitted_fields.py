"""The fields of one object on which an action is allowed."""

from django.db.models import Model

from goiter_authz._core.constants import ANY_FIELD
from goiter_authz._core.precedence import deciding_rule, is_allow
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._engine.checks.evaluate import evaluate
from goiter_authz._engine.checks.requirements import TargetKind


def allowed_fields(context: AccessorContext, action: str, obj: Model) -> frozenset[str]:
    """The names of the fields for which a check of that one field would pass."""
    meta = obj._meta
    names = frozenset(field.name for field in (*meta.fields, *meta.many_to_many))

    verdict = evaluate(context, action, obj, fields=ANY_FIELD)
    if not verdict.allowed:
        return frozenset()
    requirement = verdict.requirement
    if requirement is None:
        return names  # a forced decision, or a code rule on a model that is not registered

    config = requirement.config
    if config is None or not isinstance(obj, config.model):
        raise TypeError(f"{action!r} is about another model, so {meta.label} has no fields for it.")

    if requirement.kind is not TargetKind.ROW:
        # There can be a requirement for each of several scopes, and each may allow other fields.
        return frozenset(
            name for name in names if evaluate(context, action, obj, fields=[name]).allowed
        )

    # A stored row has one requirement, so the rules that applied to it settle every field.
    if not any(rule.fields for rule in verdict.applied):
        return names
    return frozenset(
        name for name in names if is_allow(deciding_rule(verdict.applied, (name,), config))
    )
