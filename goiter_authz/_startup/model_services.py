"""The implementation of the interface that the models declare in ``models/_services.py``."""

from django.db.models import Model, Q

from goiter_authz._core.constants import Accessor, FieldNames
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._engine.arguments import as_field_tuple
from goiter_authz._engine.lists.list_objects import permitted_filter
from goiter_authz._engine.lists.scope_filters import in_scope_filter
from goiter_authz._engine.membership_filters import groups_containing, members_of_group
from goiter_authz._engine.wording.rule_sentence import rule_sentence
from goiter_authz._writes.bulk_writes import checked_insert, checked_update, has_key_among
from goiter_authz._writes.delegation.effects import authorize_delete, authorize_save
from goiter_authz._writes.links import add_link, remove_link
from goiter_authz._writes.memberships import add_members, remove_members
from goiter_authz._writes.transaction import policy_transaction
from goiter_authz.models._services import ModelServices, bind_services


def bind_model_services() -> None:
    """Give the models the functions that their methods call."""
    implementation = ModelServices(
        policy_transaction=policy_transaction,
        authorize_save=authorize_save,
        authorize_delete=authorize_delete,
        checked_insert=checked_insert,
        checked_update=checked_update,
        has_key_among=has_key_among,
        add_link=add_link,
        remove_link=remove_link,
        add_members=add_members,
        remove_members=remove_members,
        groups_containing=groups_containing,
        members_of_group=members_of_group,
        permitted_filter=_permitted_filter,
        in_scope_filter=in_scope_filter,
        rule_sentence=rule_sentence,
    )
    bind_services(implementation)


def _permitted_filter(user: Accessor, action: str, model: type[Model], fields: FieldNames) -> Q:
    return permitted_filter(AccessorContext(user), action, model, as_field_tuple(fields))
