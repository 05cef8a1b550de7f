"""An invalid stored value blocks a save only for somebody who could mend it."""

import pytest
from django.core.exceptions import ValidationError

from example_project.billing.models import Invoice
from goiter_authz import authz
from tests.admin.doors import AdminDoor, allow

FIELDS = ["number", "status", "amount"]


@pytest.mark.parametrize(("field", "value"), [("status", "obsolete"), ("number", "")])
def test_a_field_that_may_not_be_changed_or_seen(office, door, field, value):
    bill = office.web_bill
    Invoice.objects.filter(pk=bill.pk).update(**{field: value})
    door.open(Invoice, fields=FIELDS)
    allow(office, "change")
    data = {"number": "web-1", "status": "draft", "amount": 5, field: value}
    assert not door.save(bill, **data)

    action = "view" if type(door) is AdminDoor else "change"  # a generic view hides no field
    authz.deny(office.ann, action, bill, fields=[field])
    assert not door.save(bill, **data | {"amount": "many"})
    assert door.save(bill, **data)
    bill.refresh_from_db()
    assert (getattr(bill, field), bill.amount) == (value, 5)


def test_the_models_own_clean_still_runs(office, door, monkeypatch):
    def clean(invoice):
        if invoice.amount > 100:
            raise ValidationError({"status": "So large an invoice must be approved."})

    monkeypatch.setattr(Invoice, "clean", clean)
    door.open(Invoice, fields=FIELDS)
    allow(office, "change")
    authz.deny(office.ann, "change", office.web_bill, fields=["status"])
    assert not door.save(office.web_bill, number="web-1", amount=101)
    assert door.save(office.web_bill, number="web-1", amount=100)
