from typing import Any

from django.contrib.auth import get_user_model
from django.views.generic import ListView

from example_project.billing.models import Invoice
from goiter_authz import authz
from goiter_authz.views import AuthzViewMixin


class InvoiceList(AuthzViewMixin, ListView):
    queryset = Invoice.objects.order_by("number")

    def get_context_data(self, **kwargs: Any) -> dict[str, Any]:
        people = authz.permitted(self.request.user, "impersonate", get_user_model())
        return super().get_context_data(**kwargs, people=people.exclude(pk=self.request.user.pk))
