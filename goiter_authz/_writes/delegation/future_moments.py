"""Picks the future moments at which an actor must still hold what they give.

What somebody holds changes when a rule starts or expires, or when a membership expires. So it is
enough to check at those moments, and at the last moment of each rule that is given.
"""

from collections.abc import Sequence
from datetime import datetime, timedelta

from django.db.models import Q, QuerySet

from goiter_authz._core.batches import batches
from goiter_authz._core.model_config import all_model_configs
from goiter_authz._core.rule import Rule
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._writes.delegation.affected_rows import configs_extending, target_keys_by_model
from goiter_authz.models import GroupMember
from goiter_authz.models._references import content_type_id, key_column, unfiltered


def moments_to_check(context: AccessorContext, given: Sequence[Rule]) -> list[datetime]:
    """The moments after now, earliest first. ``context`` is the actor's."""
    if not given:
        return []
    moments: set[datetime | None] = set()
    for rule in (*_rules_of_actor(context, given), *given):
        moments.add(rule.starts_at)
        moments.add(rule.expires_at)
    for memberships in _relevant_memberships(context, given):
        expiring = memberships.filter(expires_at__gt=context.now)
        moments.update(expiring.values_list("expires_at", flat=True))

    # A condition on the clock can end the actor's access at a moment that is listed nowhere.
    far_future = context.now.replace(year=9000, month=1, day=1)
    for rule in given:
        end = rule.expires_at or far_future
        moments.add(end - timedelta(microseconds=1))
    return sorted(moment for moment in moments if moment is not None and moment > context.now)


def _rules_of_actor(context: AccessorContext, given: Sequence[Rule]) -> list[Rule]:
    """The actor's rules on every model, and on the single objects that the given rules are on."""
    rules: list[Rule] = []
    for config in all_model_configs():
        rules.extend(context.rules.for_model(config))
    for model, keys in target_keys_by_model(given).items():
        for config in configs_extending(model):
            for object_rules in context.rules.for_objects(config, keys).values():
                rules.extend(object_rules)
    return rules


def _relevant_memberships(
    context: AccessorContext, given: Sequence[Rule]
) -> list[QuerySet[GroupMember]]:
    """The actor's memberships, and those of the single objects that the given rules are on."""
    memberships = unfiltered(GroupMember)
    through_auth_group = Q(auth_group__in=context.groups.keys_of("auth_group"))
    as_user = Q(user__in=context.groups.keys_of("user"))
    querysets = [memberships.filter(through_auth_group | as_user)]

    for model, keys in target_keys_by_model(given).items():
        of_model = memberships.filter(object_type=content_type_id(model))
        column = key_column("object", model)
        for batch in batches(keys):
            querysets.append(of_model.filter(**{f"{column}__in": batch}))
    return querysets
