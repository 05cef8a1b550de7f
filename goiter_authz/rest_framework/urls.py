"""An API for managing access: ``path("access/", include("goiter_authz.rest_framework.urls"))``."""

from typing import Any

from django.db import transaction
from django.http import Http404
from django.urls import path
from rest_framework import exceptions, generics, pagination, permissions, routers, viewsets
from rest_framework.response import Response

from goiter_authz import authz
from goiter_authz._core.action_names import ALL_ACTIONS
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._languages.files.name_syntax import model_named
from goiter_authz._policy_editor import visibility as visible
from goiter_authz._policy_editor.identifiers import resolve, stored_row
from goiter_authz._tenancy.request import accessor_of
from goiter_authz._tenancy.url_lookups import row_or_404
from goiter_authz.models import Group, GroupMember, Role, RoleAccess
from goiter_authz.models._references import policy_database
from goiter_authz.rest_framework import _policy_serializers as shapes

__all__ = ["app_name", "urlpatterns"]


class _IsManager(permissions.BasePermission):
    def has_permission(self, request: Any, view: Any) -> bool:
        return visible.manages_any(AccessorContext(accessor_of(request)))


class _Pages(pagination.PageNumberPagination):
    page_size, page_size_query_param, max_page_size = 50, "page_size", 500


class _PolicyViewSet(viewsets.ModelViewSet[Any]):
    permission_classes = [_IsManager]
    pagination_class = _Pages
    filter_backends = []
    narrowed_by = "scope"

    @property
    def accessor_context(self) -> AccessorContext:
        return AccessorContext(accessor_of(self.request))

    def get_queryset(self) -> Any:
        table: Any = self.queryset
        found = visible.policy(self.accessor_context, table.model).order_by("pk")
        if text := self.request.query_params.get(self.narrowed_by):
            thing = resolve(self.accessor_context, self.narrowed_by, text)
            found &= table.model.objects.using(found.db).filter(**{self.narrowed_by: thing})
        return found

    def get_object(self) -> Any:
        row = row_or_404(self.get_queryset(), "pk", self.kwargs["pk"])
        shapes.read_ahead(self.accessor_context, [row])
        return row

    def paginate_queryset(self, queryset: Any) -> Any:
        page = super().paginate_queryset(queryset)
        shapes.read_ahead(self.accessor_context, page or ())
        return page

    def perform_create(self, serializer: Any) -> None:
        with transaction.atomic(using=policy_database()):
            serializer.save()

    perform_update = perform_create

    def perform_destroy(self, instance: Any) -> None:
        instance.delete(by=self.accessor_context.accessor)

    def handle_exception(self, exc: Exception) -> Response:
        if isinstance(exc, authz.PolicyError) and not isinstance(exc, authz.AccessDenied):
            exc = exceptions.ValidationError({"detail": str(exc)})
        return super().handle_exception(exc)


class _Groups(_PolicyViewSet):
    queryset = Group.objects.none()
    serializer_class = shapes.AccessGroupSerializer


class _Members(_PolicyViewSet):
    queryset = GroupMember.objects.none()
    serializer_class = shapes.AccessMemberSerializer
    narrowed_by = "group"


class _Roles(_PolicyViewSet):
    queryset = Role.objects.none()
    serializer_class = shapes.AccessRoleSerializer


class _Rules(_PolicyViewSet):
    queryset = RoleAccess.objects.none()
    serializer_class = shapes.AccessRuleSerializer


class _MayI(generics.GenericAPIView[Any]):
    """Answers for the caller. A missing object reads as a hidden one."""

    permission_classes = [permissions.AllowAny]
    serializer_class = shapes.AccessQuestionSerializer

    def get(self, request: Any) -> Response:
        question = self.get_serializer(data=request.query_params)
        question.is_valid(raise_exception=True)
        action, target, scope = map(question.validated_data.get, ("action", "target", "scope"))
        if action == ALL_ACTIONS:
            raise exceptions.ValidationError({"action": "Name one action."})
        try:
            scope = scope and stored_row(scope)
            if target:
                target = stored_row(target) if ":" in target else model_named(target).model
        except Http404:
            return Response({"allowed": False})
        except authz.PolicyError as error:
            raise exceptions.ValidationError({"detail": str(error)}) from None
        return Response({"allowed": authz.can(accessor_of(request), action, target, scope=scope)})


_router = routers.SimpleRouter()
_router.register("groups", _Groups, "group")
_router.register("members", _Members, "member")
_router.register("roles", _Roles, "role")
_router.register("rules", _Rules, "rule")

app_name = "goiter_authz"
urlpatterns = [*_router.urls, path("may-i/", _MayI.as_view(), name="may-i")]
