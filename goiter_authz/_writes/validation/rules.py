"""What a rule must be like to be stored."""

from collections.abc import Iterable, Sequence

from goiter_authz._core.exceptions import Duplicate, PolicyError
from goiter_authz._core.keys import RowRef
from goiter_authz._core.registry import ModelConfig, require_model_config
from goiter_authz._core.rule import ON_GROUP, ON_OBJECT
from goiter_authz._core.wording import display_name
from goiter_authz._engine.rules.rule_stores import configured_stores
from goiter_authz._languages import rule_terms as terms
from goiter_authz._writes.validation.tenants import LockedRows, fetch_stored, require_one_tenant
from goiter_authz.models import Group, Role, RoleAccess
from goiter_authz.models._references import model_for_content_type, unfiltered
from goiter_authz.models._role_access import ALLOW, DENY


def target_entry(rule: RoleAccess) -> ModelConfig | None:
    model = model_for_content_type(rule.target_type_id) if rule.target_type_id else None
    return require_model_config(model) if model else None


def clean_rule(rule: RoleAccess) -> None:
    """Check a rule's own values, and bring them into their stored form."""
    if rule.effect not in (ALLOW, DENY):
        raise PolicyError(f"An effect is 'allow' or 'deny', not {rule.effect!r}.")
    config = target_entry(rule)
    if rule.role_id is None:
        rule.action = terms.stored_action(rule.action, config)
    terms.check_priority(rule.priority)
    terms.check_window(rule.starts_at, rule.expires_at)
    terms.check_text("A description", rule.description)
    rule.scope_id = str(rule.scope_id)
    rule.fields = terms.stored_fields(rule.fields, config, rule.action)
    rule.conditions = terms.stored_conditions(rule.conditions, config, rule.action)


def require_tables() -> None:
    if not configured_stores().database:
        raise PolicyError("The rule would never be read: RULE_STORES has no DatabaseStore.")


class RuleReferences:
    """The stored groups, roles and host rows that some rules name."""

    def __init__(self, rules: Sequence[RoleAccess], more: Iterable[RowRef] = ()) -> None:
        self.groups = fetch_stored(
            Group, [g for r in rules for g in (r.group_id, r.target_group_id)]
        )
        self.roles = fetch_stored(Role, [rule.role_id for rule in rules])
        self.places = LockedRows(
            [
                *(each._scope_ref for each in (*self.groups.values(), *self.roles.values())),
                *(ref for rule in rules for ref in (rule._scope_ref, rule._target_ref)),
                *more,
            ]
        )

    def default_scope(self, rule: RoleAccess) -> RowRef | None:
        if rule.target_kind == ON_OBJECT and (ref := rule._target_ref):
            side = self.places.of_object(ref)
            if len(side.tenants) > 1:
                raise PolicyError(f"{side} lies in several tenants. Pass scope= to choose one.")
            return next(iter(side.tenants), None)
        groups = (self.groups[each] for each in (rule.target_group_id, rule.group_id) if each)
        scope = next(filter(None, (group._scope_ref for group in groups)), None)
        if scope is None and rule.target_kind != ON_GROUP:
            raise PolicyError(
                f"The rule for {display_name(rule.accessor)} on {display_name(rule.target)} has no scope, and "
                "would hold in every tenant. Pass scope=<an account or project>, or "
                "scope=authz.ROOT if that is meant."
            )
        return scope

    def require_one_tenant(self, rule: RoleAccess) -> None:
        things = [self.groups[each] for each in (rule.group_id, rule.target_group_id) if each]
        things += [self.roles[rule.role_id]] if rule.role_id else []
        sides = [self.places.of_named(thing) for thing in things]
        if ref := rule._target_ref:
            sides.append(self.places.of_object(ref))
        if (ref := rule._scope_ref) and ref in self.places:  # a default scope adds no tenant
            sides.append(self.places.of_scope(ref))
        require_one_tenant("The rule", sides)


def validate_rule(rule: RoleAccess) -> None:
    validate_rule_values(rule)
    RuleReferences([rule]).require_one_tenant(rule)
    twins = unfiltered(RoleAccess).filter(digest=rule._digest(), source=rule.source)
    if any(twin._digest() == twin.digest for twin in twins.exclude(pk=rule.pk)):
        raise Duplicate("There is such a rule already.")


def validate_rule_values(rule: RoleAccess) -> None:
    accessors = (rule.user_id, rule.group_id, rule.auth_group_id, rule.audience)
    if sum(each is not None for each in accessors) != 1:
        raise PolicyError("A rule needs exactly one accessor.")
    if not rule.target_kind:
        raise PolicyError("A rule needs a target: an object, a Group, a model or EVERYTHING.")
    if rule.action and rule.role_id:
        raise PolicyError("A rule holds one action or one role, not both.")
    require_tables()
    clean_rule(rule)
