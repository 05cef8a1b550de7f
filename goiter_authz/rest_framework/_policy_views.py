"""The views of the API for managing access.

DRF publishes a view's docstring in the host's API schema, so notes for maintainers are comments.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from django.db import transaction
from django.db.models import Model, QuerySet
from django.http import Http404
from rest_framework import exceptions, generics, pagination, permissions, viewsets
from rest_framework.request import Request
from rest_framework.response import Response
from rest_framework.serializers import BaseSerializer
from rest_framework.views import APIView

from goiter_authz import authz
from goiter_authz._core.action_names import ALL_ACTIONS
from goiter_authz._core.policy_warnings import collect_warnings
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._languages.files.name_syntax import model_named
from goiter_authz._policy_editor.identifiers import fetch_identified_object, resolve
from goiter_authz._policy_editor.visibility import managed_policy_rows, manages_anything
from goiter_authz._tenancy.request import accessor_of
from goiter_authz._tenancy.url_lookups import row_or_404
from goiter_authz.models import Group, GroupMember, Role, RoleAccess
from goiter_authz.models._base import PolicyRow
from goiter_authz.models._references import policy_database
from goiter_authz.rest_framework._policy_serializers import (
    AccessGroupSerializer,
    AccessMemberSerializer,
    AccessQuestionSerializer,
    AccessRoleSerializer,
    AccessRuleSerializer,
    preload_for_output,
)


class IsManager(permissions.BasePermission):
    """Lets in whoever holds ``manage_access`` on something."""

    def has_permission(self, request: Request, view: APIView) -> bool:
        return manages_anything(AccessorContext(accessor_of(request)))


class PolicyPagination(pagination.PageNumberPagination):
    page_size = 50
    page_size_query_param = "page_size"
    max_page_size = 500


# Shows the caller only the rows that they manage. Every write is made with ``by``, and that is
# what refuses a change which the caller may not make.
class PolicyViewSet(viewsets.ModelViewSet[Any]):
    # These three are set so that the host's DRF defaults do not apply.
    permission_classes = [IsManager]
    pagination_class = PolicyPagination
    filter_backends = []

    # Always empty. It tells this class, and schema generators, which model is served.
    queryset: QuerySet[Any]
    # The query parameter that narrows the list. It is also a lookup and a kind of identifier.
    filter_parameter = "scope"
    # What this request's write has drawn. The serializer adds them to the response.
    policy_warnings: Sequence[str] = ()

    @property
    def accessor_context(self) -> AccessorContext:
        return AccessorContext(accessor_of(self.request))

    def get_queryset(self) -> QuerySet[Model]:
        model = self.queryset.model
        rows = managed_policy_rows(self.accessor_context, model).order_by("pk")
        identifier = self.request.query_params.get(self.filter_parameter)
        if identifier:
            value = resolve(self.accessor_context, self.filter_parameter, identifier)
            # Only the model's own manager understands ``scope=`` as a lookup.
            rows &= model.objects.using(rows.db).filter(**{self.filter_parameter: value})
        return rows

    def get_object(self) -> Model:
        row = row_or_404(self.get_queryset(), "pk", self.kwargs["pk"])
        preload_for_output(self.accessor_context, [row])
        return row

    def paginate_queryset(self, queryset: QuerySet[Any] | Sequence[Any]) -> list[Any] | None:
        page = super().paginate_queryset(queryset)
        preload_for_output(self.accessor_context, page or ())
        return page

    def perform_create(self, serializer: BaseSerializer[Model]) -> None:
        self._save_atomically(serializer)

    def perform_update(self, serializer: BaseSerializer[Model]) -> None:
        self._save_atomically(serializer)

    def _save_atomically(self, serializer: BaseSerializer[Model]) -> None:
        # A row and its links are separate writes. If one is refused, none may stay.
        with collect_warnings() as warnings, transaction.atomic(using=policy_database()):
            serializer.save()
        self.policy_warnings = warnings

    def perform_destroy(self, instance: PolicyRow) -> None:
        instance.delete(by=self.accessor_context.accessor)

    def handle_exception(self, exc: Exception) -> Response:
        # An invalid change is a 400. One that the caller may not make stays a 403.
        if isinstance(exc, authz.PolicyError) and not isinstance(exc, authz.AccessDenied):
            exc = exceptions.ValidationError({"detail": str(exc)})
        return super().handle_exception(exc)


class GroupViewSet(PolicyViewSet):
    queryset = Group.objects.none()
    serializer_class = AccessGroupSerializer


class MemberViewSet(PolicyViewSet):
    queryset = GroupMember.objects.none()
    serializer_class = AccessMemberSerializer
    filter_parameter = "group"


class RoleViewSet(PolicyViewSet):
    queryset = Role.objects.none()
    serializer_class = AccessRoleSerializer


class RuleViewSet(PolicyViewSet):
    queryset = RoleAccess.objects.none()
    serializer_class = AccessRuleSerializer


class MayIView(generics.GenericAPIView[Any]):
    """Answers for the caller. A missing object reads as a hidden one."""

    permission_classes = [permissions.AllowAny]
    serializer_class = AccessQuestionSerializer

    def get(self, request: Request) -> Response:
        serializer = self.get_serializer(data=request.query_params)
        serializer.is_valid(raise_exception=True)
        question = serializer.validated_data
        action = question["action"]
        if action == ALL_ACTIONS:
            raise exceptions.ValidationError({"action": "Name one action."})

        try:
            scope = _find_scope(question.get("scope"))
            target = _find_target(question.get("target"))
        except Http404:
            # The same answer as for a refusal, so that nobody can probe which objects exist.
            return Response({"allowed": False})
        except authz.PolicyError as error:
            raise exceptions.ValidationError({"detail": str(error)}) from None
        return Response({"allowed": authz.can(accessor_of(request), action, target, scope=scope)})


def _find_scope(identifier: str | None) -> Model | None:
    if not identifier:
        return None
    return fetch_identified_object(identifier)


def _find_target(identifier: str | None) -> Model | type[Model] | None:
    if not identifier:
        return None
    if ":" in identifier:
        return fetch_identified_object(identifier)
    return model_named(identifier).model
