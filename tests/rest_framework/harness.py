"""Calls a view set as a router would."""

from django.urls import resolve
from rest_framework import routers, serializers, viewsets

from example_project.billing.models import Invoice
from goiter_authz.rest_framework import AuthzSerializerMixin, AuthzViewSetMixin
from tests.helpers import use_urls


class Bills(AuthzSerializerMixin, serializers.ModelSerializer):
    class Meta:
        model = Invoice
        fields = ["id", "number", "project", "margin", "created_by"]


class Guarded(AuthzViewSetMixin, viewsets.ModelViewSet):
    queryset = Invoice.objects.order_by("pk")
    serializer_class = Bills


def serializer_for(model, names, /, *bases, meta=(), **declared):
    options = type("Meta", (), {"model": model, "fields": names, **dict(meta)})
    return type("Made", (*bases, serializers.ModelSerializer), {"Meta": options, **declared})


def serve(settings, base=Guarded, **attributes):
    """Routes a view set at /x/."""
    router = routers.SimpleRouter()
    router.register("x", type("View", (base,), attributes), "x")
    use_urls(settings, router.urls)
    return resolve("/x/").func
