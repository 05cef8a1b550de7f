"""What the application's own receivers do during a delete hides nothing from the guard."""

from contextlib import contextmanager, suppress

import pytest
from django.db import transaction
from django.db.models.signals import post_delete, pre_delete

from goiter_authz import authz
from tests.office.models import Label, Report, Team, Voucher
from tests.zoo.models import Shelf


@contextmanager
def receiving(signal, model, receiver):
    signal.connect(receiver, model)
    try:
        yield
    finally:
        signal.disconnect(receiver, model)


def test_a_row_that_stops_matching_still_needs_delete(office):
    def mark(instance, **kwargs):
        with authz.trusted():
            Report.objects.filter(pk=instance.pk).update(name="going")

    with receiving(pre_delete, Report, mark):
        with pytest.raises(authz.AccessDenied), authz.acting_as(office.ann):
            Report.objects.filter(name="red").delete()
        authz.grant(office.ann, "delete", office.red_report)
        with authz.acting_as(office.ann):
            Report.objects.filter(name="red").delete()
    assert Report.objects.count() == 2


def test_a_cascade_within_one_model_needs_no_allow(office):
    child = Shelf.objects.create()
    parent = Shelf.objects.create()
    Shelf.objects.filter(pk=child.pk).update(parent=parent)
    authz.grant(office.ann, "delete", parent)

    def touch(instance, **kwargs):
        Label.objects.filter(name="none").update(name="")

    with receiving(pre_delete, Shelf, touch), authz.acting_as(office.ann):
        Shelf.objects.filter(pk=parent.pk).delete()
    assert not Shelf.objects.filter(pk=child.pk).exists()


@pytest.mark.parametrize("signal", [pre_delete, post_delete], ids=["pre", "post"])
def test_a_receiver_that_rehomes_rows_is_judged(office, signal):
    Voucher.objects.create(code="one", team=office.red)
    authz.grant(office.ann, ["delete", "change"], authz.EVERYTHING, scope=office.acme)

    def rehome(**kwargs):
        Voucher.objects.update(team=office.far_team)

    with receiving(signal, Report, rehome):
        with pytest.raises(authz.AccessDenied), authz.acting_as(office.ann):
            Team.objects.get(name="red").delete()
        authz.grant(office.ann, ["*", "manage_access"], Voucher, scope=authz.ROOT)
        with authz.acting_as(office.ann):
            Team.objects.get(name="red").delete()


def test_a_vetoed_delete_leaves_nothing_open(office):
    Voucher.objects.create(code="far", team=office.far_team)
    authz.grant(office.ann, "delete", office.red_report)

    def veto(**kwargs):
        raise ValueError

    def take_voucher():
        with receiving(pre_delete, Report, veto), authz.acting_as(office.ann):
            with suppress(ValueError), transaction.atomic():
                office.red_report.delete()
            Voucher.objects.update(holder=office.ann)

    with pytest.raises(authz.AccessDenied):
        take_voucher()
    authz.grant(office.ann, ["change", "manage_access"], Voucher, scope=office.globex)
    take_voucher()
    assert Voucher.objects.get().holder == office.ann
