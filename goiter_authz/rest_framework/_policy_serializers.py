"""The policy as JSON. Related things are named by identifier, and every write passes ``by``.

A serializer's name and docstring appear in the host's API schema. That is why the names start
with "Access", and why notes for maintainers are comments.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

from django.db.models import Model
from rest_framework import serializers

from goiter_authz._core.constants import ROOT, Accessor
from goiter_authz._core.exceptions import PolicyError
from goiter_authz._core.keys import RowRef
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._engine.wording.reader_names import ReaderNames
from goiter_authz._policy_editor import saving
from goiter_authz._policy_editor.identifiers import (
    Category,
    Choice,
    choosable_rows,
    identifier_shown_to,
    resolve,
)
from goiter_authz._policy_editor.saving import CleanedValues
from goiter_authz._policy_editor.visibility import visible_included_roles, visible_parents
from goiter_authz._tenancy.request import accessor_of
from goiter_authz.models import Group, GroupMember, Role, RoleAccess
from goiter_authz.models._base import PolicyRow
from goiter_authz.models._group import GroupLink
from goiter_authz.models._link import Link
from goiter_authz.models._references import MissingModel, unfiltered
from goiter_authz.models._role import RoleLink

# The attribute of a group or a role in which preload_for_output() leaves its visible links.
_VISIBLE_LINKS = "_visible_links"


def preload_for_output(context: AccessorContext, rows: Sequence[Model]) -> None:
    """Read all that serializing these rows of one model needs, in a fixed number of queries.

    Groups and roles cannot be serialized without this.
    """
    ReaderNames(context).prepare(rows)
    if not rows:
        return
    if isinstance(rows[0], Group):
        _preload_links(context, rows, GroupLink, Category.GROUP)
    elif isinstance(rows[0], Role):
        _preload_links(context, rows, RoleLink, Category.ROLE)


def _preload_links(
    context: AccessorContext, rows: Sequence[Model], link_model: type[Link], category: Category
) -> None:
    from_column, to_column = link_model.ends
    visible_links = unfiltered(link_model).filter(
        **{f"{from_column}__in": rows, f"{to_column}__in": choosable_rows(context, category)}
    )
    identifiers_by_key = defaultdict(list)
    for from_key, to_key in visible_links.order_by("pk").values_list(from_column, to_column):
        identifiers_by_key[from_key].append(f"{category}:{to_key}")
    for row in rows:
        setattr(row, _VISIBLE_LINKS, identifiers_by_key[row.pk])


class IdentifierField(serializers.CharField):
    """An identifier such as ``group:3`` in JSON, and what it stands for in ``validated_data``.

    ``kind`` is a key of ``identifiers.CATEGORIES_BY_FIELD_KIND``, and says what the field accepts.
    """

    def __init__(self, kind: str, **kwargs: Any) -> None:
        self.kind = kind
        super().__init__(trim_whitespace=False, **kwargs)

    def get_attribute(self, instance: Any) -> Any:
        try:
            return self._choice_in(instance)
        except MissingModel:
            return None  # the row must still be listed, so that it can be deleted

    def _choice_in(self, instance: Any) -> Any:
        # A ref is enough to write a host object's identifier, and saves fetching the object.
        if self.field_name == "scope":
            return instance._scope_ref or ROOT
        if self.field_name == "target":
            return instance._target_ref or instance.target
        if self.field_name == "member":
            return instance._object_ref or instance.member
        if self.field_name == "action":
            return instance.role or instance.action
        return getattr(instance, str(self.field_name))

    def to_representation(self, value: Choice | RowRef) -> str:
        caller = accessor_of(self.context["request"])
        return identifier_shown_to(AccessorContext(caller), value, self.kind)

    def run_validation(self, data: object = serializers.empty) -> Any:
        identifier = super().run_validation(data)
        caller = accessor_of(self.context["request"])
        try:
            return resolve(AccessorContext(caller), self.kind, identifier)
        except PolicyError as error:
            raise serializers.ValidationError(str(error)) from None


class LinksField(serializers.ListField):
    """A group's parents or a role's included roles, as far as the caller may see them."""

    def get_attribute(self, instance: Group | Role) -> list[str]:
        identifiers: list[str] = getattr(instance, _VISIBLE_LINKS)
        return identifiers


class _PolicySerializer(serializers.ModelSerializer[Any]):
    def get_validators(self) -> list[Any]:
        # save() checks uniqueness and everything else, and does it better than DRF could.
        return []

    def create(self, validated_data: CleanedValues) -> PolicyRow:
        model: type[PolicyRow] = self.Meta.model
        return self.update(model(), validated_data)

    def update(self, instance: PolicyRow, validated_data: CleanedValues) -> PolicyRow:
        caller = accessor_of(self.context["request"])
        self.write(instance, validated_data, caller)
        preload_for_output(AccessorContext(caller), [instance])
        return instance

    def write(self, row: Any, values: CleanedValues, by: Accessor) -> None:
        """Save the values to a new or a stored row of the serializer's model."""
        for name, value in values.items():
            setattr(row, name, value)
        row.save(by=by)


class AccessGroupSerializer(_PolicySerializer):
    scope = IdentifierField("scope")
    parents = LinksField(child=IdentifierField("group"), required=False)

    class Meta:
        model = Group
        fields = ["id", "name", "scope", "parents", "metadata"]

    def write(self, row: Group, values: CleanedValues, by: Accessor) -> None:
        columns = dict(values)
        parents = columns.pop("parents", None)
        super().write(row, columns, by)
        if parents is not None:
            shown_parents = visible_parents(AccessorContext(by), row)
            saving.set_parents(row, shown_parents, parents, by)


class AccessRoleSerializer(_PolicySerializer):
    scope = IdentifierField("scope")
    actions = serializers.ListField(child=serializers.CharField(), required=False)
    includes = LinksField(child=IdentifierField("role"), required=False)

    class Meta:
        model = Role
        fields = ["id", "name", "scope", "actions", "includes"]

    def write(self, row: Role, values: CleanedValues, by: Accessor) -> None:
        columns = dict(values)
        included_roles = columns.pop("includes", None)
        super().write(row, columns, by)
        if included_roles is not None:
            shown_roles = visible_included_roles(AccessorContext(by), row)
            saving.set_included_roles(row, shown_roles, included_roles, by)


class AccessMemberSerializer(_PolicySerializer):
    group = IdentifierField("group")
    member = IdentifierField("member")

    class Meta:
        model = GroupMember
        fields = ["id", "group", "member", "expires_at"]


class AccessRuleSerializer(_PolicySerializer):
    accessor = IdentifierField("accessor")
    action = IdentifierField("action")
    target = IdentifierField("target")
    scope = IdentifierField("scope", required=False)
    text = serializers.CharField(source="__str__", read_only=True)

    class Meta:
        model = RoleAccess
        fields = [
            "id",
            "text",
            "effect",
            "accessor",
            "action",
            "target",
            "scope",
            "fields",
            "conditions",
            "priority",
            "starts_at",
            "expires_at",
            "description",
        ]

    def write(self, row: RoleAccess, values: CleanedValues, by: Accessor) -> None:
        saving.save_rule(row, values, by)


# The query parameters of the may-i route, and its answer.
class AccessQuestionSerializer(serializers.Serializer[Any]):
    action = serializers.CharField(write_only=True)
    target = serializers.CharField(write_only=True, required=False)
    scope = serializers.CharField(write_only=True, required=False)
    allowed = serializers.BooleanField(read_only=True)
