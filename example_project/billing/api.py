from rest_framework import routers, serializers, viewsets

from example_project.billing.models import Invoice
from goiter_authz.rest_framework import AuthzFilter, AuthzPermission


class InvoiceSerializer(serializers.ModelSerializer):
    class Meta:
        model = Invoice
        fields = ["id", "number", "project", "folder", "amount", "status", "created_by"]


class InvoiceViewSet(viewsets.ModelViewSet):
    queryset = Invoice.objects.order_by("pk")
    serializer_class = InvoiceSerializer
    permission_classes = [AuthzPermission]
    filter_backends = [AuthzFilter]


router = routers.DefaultRouter()
router.register("invoices", InvoiceViewSet)
