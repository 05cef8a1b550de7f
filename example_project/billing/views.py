from django.views.generic import ListView

from example_project.billing.models import Invoice
from goiter_authz.views import AuthzViewMixin


class InvoiceList(AuthzViewMixin, ListView):
    queryset = Invoice.objects.order_by("number")
