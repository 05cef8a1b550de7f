"""What a rule must be like to be stored, and which scope it gets when none is given."""

from collections.abc import Iterable, Sequence

from goiter_authz._core.exceptions import Duplicate, PolicyError
from goiter_authz._core.keys import RowRef
from goiter_authz._core.model_config import ModelConfig, require_model_config
from goiter_authz._core.rule import ON_GROUP
from goiter_authz._core.wording import display_name
from goiter_authz._engine.rules.rule_stores import configured_stores
from goiter_authz._languages import rule_terms
from goiter_authz._writes.message_names import (
    name_for_actor,
)
from goiter_authz._writes.validation.tenants import (
    LockedRows,
    describe_with_tenants,
    fetch_stored,
    require_one_tenant,
)
from goiter_authz.models import Group, Role, RoleAccess
from goiter_authz.models._base import NamedRow
from goiter_authz.models._references import model_for_content_type, unfiltered
from goiter_authz.models._role_access import ALLOW, DENY


def validate_rule(rule: RoleAccess) -> None:
    """Check a rule that is about to be saved, both in itself and against the database."""
    validate_rule_values(rule)
    RuleReferences([rule]).require_one_tenant(rule)
    same_digest = unfiltered(RoleAccess).filter(digest=rule._digest(), source=rule.source)
    for other in same_digest.exclude(pk=rule.pk):
        # If its digest is out of date, update() or raw SQL has made it a different rule.
        if other._digest() == other.digest:
            raise Duplicate("There is such a rule already.")


def validate_rule_values(rule: RoleAccess) -> None:
    """Check that a rule has one accessor, a target, and an action or a role. Then clean it."""
    accessors = (rule.user_id, rule.group_id, rule.auth_group_id, rule.audience)
    named_accessors = [accessor for accessor in accessors if accessor is not None]
    if len(named_accessors) != 1:
        raise PolicyError("A rule needs exactly one accessor.")
    if not rule.target_kind:
        raise PolicyError("A rule needs a target: an object, a Group, a model or EVERYTHING.")
    if rule.action and rule.role_id:
        raise PolicyError("A rule holds one action or one role, not both.")
    require_database_store()
    clean_rule(rule)


def require_database_store() -> None:
    if not configured_stores().uses_tables:
        raise PolicyError("The rule would never be read: RULE_STORES has no DatabaseStore.")


def clean_rule(rule: RoleAccess) -> None:
    """Check a rule's own values, and bring them into their stored form."""
    if rule.effect not in (ALLOW, DENY):
        raise PolicyError(f"An effect is 'allow' or 'deny', not {rule.effect!r}.")
    config = _target_config(rule)
    if rule.role_id is None:
        rule.action = rule_terms.stored_action(rule.action, config)
    rule_terms.check_priority(rule.priority)
    rule_terms.check_window(rule.starts_at, rule.expires_at)
    rule_terms.check_description(rule.description)
    rule.scope_id = str(rule.scope_id)
    rule.fields = rule_terms.stored_fields(rule.fields, config, rule.action)
    rule.conditions = rule_terms.stored_conditions(rule.conditions, config, rule.action)


def _target_config(rule: RoleAccess) -> ModelConfig | None:
    """The config of the model that a rule is limited to, if it is limited to one."""
    if not rule.target_type_id:
        return None
    model = model_for_content_type(rule.target_type_id)
    if model is None:
        return None
    return require_model_config(model)


def _accessor_name(rule: RoleAccess) -> str:
    if rule.user_id is not None:
        return display_name(rule.accessor)  # whoever makes the write has named them
    return name_for_actor(rule.accessor)


class RuleReferences:
    """The groups, roles and host rows that some rules name, read together and known to exist.

    ``other_objects`` are further targets, for rules that each stand for a whole batch.
    """

    def __init__(self, rules: Sequence[RoleAccess], other_objects: Iterable[RowRef] = ()) -> None:
        group_ids: list[int | None] = []
        for rule in rules:
            group_ids += [rule.group_id, rule.target_group_id]
        self._groups = fetch_stored(Group, group_ids)
        self._roles = fetch_stored(Role, [rule.role_id for rule in rules])

        refs = [group._scope_ref for group in self._groups.values()]
        refs += [role._scope_ref for role in self._roles.values()]
        for rule in rules:
            refs += [rule._scope_ref, rule._target_ref]
        refs.extend(other_objects)
        self.locked_rows = LockedRows(refs)

    def default_scope(self, rule: RoleAccess) -> RowRef | None:
        """The scope for a rule that was given none. None is ROOT.

        For one object, that is its tenant. Otherwise it is the scope of the target group, or else
        that of the accessor group. A model-level rule never gets ROOT by omission.
        """
        obj = rule._target_ref
        if obj is not None:
            return self._only_tenant(obj)
        for group_id in (rule.target_group_id, rule.group_id):
            if group_id and self._groups[group_id]._scope_ref is not None:
                return self._groups[group_id]._scope_ref
        if rule.target_kind == ON_GROUP:
            return None
        raise PolicyError(
            f"The rule for {_accessor_name(rule)} on {name_for_actor(rule.target)} has no "
            "scope, and would hold in every tenant. Pass scope=<an account or project>, or "
            "scope=authz.ROOT if that is meant."
        )

    def _only_tenant(self, obj: RowRef) -> RowRef | None:
        tenants = self.locked_rows.relations[obj].tenants
        if len(tenants) > 1:
            raise PolicyError(
                f"{describe_with_tenants(obj, tenants)} lies in several tenants. Pass scope= to "
                "choose one."
            )
        return next(iter(tenants), None)

    def require_one_tenant(self, rule: RoleAccess) -> None:
        """Refuse a rule whose groups, role, object and scope have no tenant in common."""
        groups_and_roles: list[NamedRow] = []
        if rule.group_id:
            groups_and_roles.append(self._groups[rule.group_id])
        if rule.target_group_id:
            groups_and_roles.append(self._groups[rule.target_group_id])
        if rule.role_id:
            groups_and_roles.append(self._roles[rule.role_id])
        require_one_tenant(
            "The rule",
            self.locked_rows,
            groups_and_roles,
            obj=rule._target_ref,
            scope=rule._scope_ref,
        )
