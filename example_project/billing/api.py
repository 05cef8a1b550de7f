from typing import Any

from rest_framework import routers, serializers, viewsets
from rest_framework.decorators import action
from rest_framework.request import Request
from rest_framework.response import Response

from example_project.billing.models import Account, Contract, Folder, Invoice, Note, Project
from goiter_authz import authz
from goiter_authz.rest_framework import AllowedActionsField, AuthzSerializerMixin, AuthzViewSetMixin


class InvoiceSerializer(AuthzSerializerMixin, serializers.ModelSerializer):
    allowed = AllowedActionsField()

    class Meta:
        model = Invoice
        fields = "__all__"


class FolderSerializer(AuthzSerializerMixin, serializers.ModelSerializer):
    class Meta:
        model = Folder
        fields = ["id", "name", "project", "parent"]


class ProjectSerializer(AuthzSerializerMixin, serializers.ModelSerializer):
    folders = FolderSerializer(many=True, read_only=True)

    class Meta:
        model = Project
        fields = ["id", "name", "account", "folders"]


class AccountSerializer(AuthzSerializerMixin, serializers.ModelSerializer):
    class Meta:
        model = Account
        fields = ["id", "name"]


class NoteSerializer(AuthzSerializerMixin, serializers.ModelSerializer):
    class Meta:
        model = Note
        fields = ["id", "text", "author"]


class ContractSerializer(AuthzSerializerMixin, serializers.ModelSerializer):
    class Meta:
        model = Contract
        fields = "__all__"


class ContractViewSet(AuthzViewSetMixin, viewsets.ReadOnlyModelViewSet):
    queryset = Contract.objects.order_by("pk")
    serializer_class = ContractSerializer
    authz_actions = {"cancel": "contracts.cancel"}

    @action(detail=True, methods=["post"])
    def cancel(self, request: Request, **kwargs: Any) -> Response:
        contract = self.get_object()
        if contract.restricted:  # only this service knows that
            authz.require(request.user, "bypass_restrictions")
        contract.cancelled = True
        contract.save()
        return Response(self.get_serializer(contract).data)


class InvoiceViewSet(AuthzViewSetMixin, viewsets.ModelViewSet):
    queryset = Invoice.objects.order_by("pk")
    serializer_class = InvoiceSerializer
    filterset_fields = ["project", "status", "margin"]
    search_fields = ["number"]

    @action(detail=True, methods=["post"])
    def approve(self, request: Request, **kwargs: Any) -> Response:
        """Checked as the action "approve"."""
        invoice = self.get_object()
        invoice.status = "approved"
        invoice.save()
        return Response(self.get_serializer(invoice).data)


class FolderViewSet(AuthzViewSetMixin, viewsets.ModelViewSet):
    queryset = Folder.objects.all()
    serializer_class = FolderSerializer


class ProjectViewSet(AuthzViewSetMixin, viewsets.ModelViewSet):
    queryset = Project.objects.order_by("pk")
    serializer_class = ProjectSerializer


class AccountViewSet(AuthzViewSetMixin, viewsets.ModelViewSet):
    queryset = Account.objects.order_by("pk")
    serializer_class = AccountSerializer


class NoteViewSet(AuthzViewSetMixin, viewsets.ModelViewSet):
    queryset = Note.objects.order_by("pk")
    serializer_class = NoteSerializer


router = routers.DefaultRouter()
router.register("accounts", AccountViewSet)
router.register("contracts", ContractViewSet)
router.register("projects", ProjectViewSet)
router.register("folders", FolderViewSet)
router.register("invoices", InvoiceViewSet)
router.register("notes", NoteViewSet)

# Under a project's address, which names the current scope. A new note joins that project.
in_project = routers.SimpleRouter()
in_project.register("invoices", InvoiceViewSet, "project-invoice")
in_project.register("notes", NoteViewSet, "project-note")
