"""An API for managing access: ``path("access/", include("goiter_authz.rest_framework.urls"))``."""

from django.urls import path
from rest_framework.routers import SimpleRouter

from goiter_authz.rest_framework._policy_views import (
    GroupViewSet,
    MayIView,
    MemberViewSet,
    RoleViewSet,
    RuleViewSet,
)

__all__ = ["app_name", "urlpatterns"]

_router = SimpleRouter()
_router.register("groups", GroupViewSet, basename="group")
_router.register("members", MemberViewSet, basename="member")
_router.register("roles", RoleViewSet, basename="role")
_router.register("rules", RuleViewSet, basename="rule")

app_name = "goiter_authz"
urlpatterns = [*_router.urls, path("may-i/", MayIView.as_view(), name="may-i")]
