"""The policy as JSON. Things are named by token, and every write is made with ``by``."""

from collections.abc import Iterable
from typing import Any

from rest_framework import serializers

from goiter_authz._core.constants import ROOT
from goiter_authz._core.exceptions import PolicyError
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._engine.wording.display_names import preload_display_names
from goiter_authz._policy_editor import saving as drafts
from goiter_authz._policy_editor import visibility as visible
from goiter_authz._policy_editor.identifiers import choosable, identifier_of, resolve
from goiter_authz._tenancy.request import accessor_of
from goiter_authz.models import Group, GroupMember, Role, RoleAccess
from goiter_authz.models._group import GroupLink
from goiter_authz.models._references import unfiltered
from goiter_authz.models._role import RoleLink

_STORED_AS = {"scope": "_scope_ref", "target": "_target_ref", "member": "_object_ref"}


def _actor(field: Any) -> Any:
    return accessor_of(field.context["request"])


class Token(serializers.CharField):
    def __init__(self, kind: str, **kwargs: Any) -> None:
        self.kind = kind
        super().__init__(trim_whitespace=False, **kwargs)

    def get_attribute(self, instance: Any) -> Any:
        name = str(self.field_name)
        if name == "action":
            return instance.role or instance.action
        found = getattr(instance, _STORED_AS.get(name, name))
        return found or (ROOT if name == "scope" else getattr(instance, name))

    def to_representation(self, value: Any) -> str:
        return identifier_of(value, self.kind)

    def run_validation(self, data: Any = serializers.empty) -> Any:
        text = super().run_validation(data)
        try:
            return resolve(AccessorContext(_actor(self)), self.kind, text)
        except PolicyError as error:
            raise serializers.ValidationError(str(error)) from None


class Links(serializers.ListField):
    def get_attribute(self, instance: Any) -> Any:
        return instance._links


def read_ahead(accessor_context: AccessorContext, found: Iterable[Any]) -> None:
    found = list(found)
    preload_display_names(found)
    if not found or not isinstance(found[0], Group | Role):
        return
    sort, link = ("role", RoleLink) if isinstance(found[0], Role) else ("group", GroupLink)
    start, end = link.ends
    shown = {f"{start}__in": found, f"{end}__in": choosable(accessor_context, sort)}
    pairs = list(unfiltered(link).filter(**shown).order_by("pk").values_list(start, end))
    for each in found:
        each._links = [f"{sort}:{other}" for own, other in pairs if own == each.pk]


class _PolicySerializer(serializers.ModelSerializer[Any]):
    def get_validators(self) -> list[Any]:
        return []  # the guards on save() know better

    def create(self, validated_data: Any) -> Any:
        model: Any = self.Meta.model
        return self.update(model(), validated_data)

    def update(self, instance: Any, validated_data: Any) -> Any:
        by = _actor(self)
        self.write(instance, dict(validated_data), by)
        read_ahead(AccessorContext(by), [instance])
        return instance

    def write(self, row: Any, values: dict[str, Any], by: Any) -> None:
        linked = values.pop("includes", values.pop("parents", None))
        for name, value in values.items():
            setattr(row, name, value)
        row.save(by=by)
        if linked is not None:
            drafts.set_links(row, visible.links(AccessorContext(by), row), linked, by)


class AccessGroupSerializer(_PolicySerializer):
    scope = Token("scope")
    parents = Links(child=Token("group"), required=False)

    class Meta:
        model = Group
        fields = ["id", "name", "scope", "parents", "metadata"]


class AccessRoleSerializer(_PolicySerializer):
    scope = Token("scope")
    actions = serializers.ListField(child=serializers.CharField(), required=False)
    includes = Links(child=Token("role"), required=False)

    class Meta:
        model = Role
        fields = ["id", "name", "scope", "actions", "includes"]


class AccessMemberSerializer(_PolicySerializer):
    group = Token("group")
    member = Token("member")

    class Meta:
        model = GroupMember
        fields = ["id", "group", "member", "expires_at"]


class AccessRuleSerializer(_PolicySerializer):
    accessor = Token("accessor")
    action = Token("action")
    target = Token("target")
    scope = Token("scope", required=False)
    text = serializers.CharField(source="__str__", read_only=True)

    class Meta:
        model = RoleAccess
        fields = [
            *("id", "text", "effect", "accessor", "action", "target", "scope", "fields"),
            *("conditions", "priority", "starts_at", "expires_at", "description"),
        ]

    def write(self, row: Any, values: dict[str, Any], by: Any) -> None:
        drafts.save_rule(row, values, by)


class AccessQuestionSerializer(serializers.Serializer[Any]):
    action = serializers.CharField(write_only=True)
    target = serializers.CharField(write_only=True, required=False)
    scope = serializers.CharField(write_only=True, required=False)
    allowed = serializers.BooleanField(read_only=True)
