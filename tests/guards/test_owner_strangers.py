"""With ``ADD_STRANGERS = False``, a tenant's manager makes no stranger an owner."""

import pytest
from django.contrib.auth.models import User

from example_project.billing.models import Invoice
from goiter_authz import authz
from goiter_authz.models import Group
from tests.office.models import Board, Seat, Team


def change_owner(world, user):
    world.web_bill.created_by = user
    world.web_bill.save()


def change_owner_in_bulk(world, user):
    world.web_bill.created_by = user
    Invoice.objects.bulk_update([world.web_bill], ["created_by"])


WRITES = {
    "save": change_owner,
    "bulk_update": change_owner_in_bulk,
    "update": lambda world, user: Invoice.objects.filter(project=world.web).update(created_by=user),
    "create": lambda world, user: Invoice.objects.create(project=world.web, created_by=user),
    "many-to-many": lambda world, user: world.board.editors.add(user),
    "link": lambda world, user: Seat.objects.create(board=world.board, user=user),
    "changed link": lambda world, user: Seat.objects.update(user=user),
    "lead": lambda world, user: Team.objects.update(lead=user),
    "new lead": lambda world, user: Team.objects.create(account=world.acme, lead=user),
}


@pytest.fixture
def rita(world, acme_manager, settings):
    """A user of Globex. Ann belongs to one of Acme's projects."""
    settings.GOITER_AUTHZ = {"ADD_STRANGERS": False}
    Group.objects.of(world.web).add(world.ann)
    authz.grant(acme_manager, "add", authz.EVERYTHING, scope=world.acme)
    world.board = Board.objects.create(account=world.acme)
    Seat.objects.create(board=world.board, user=acme_manager)
    Team.objects.create(account=world.acme)
    return User.objects.get(username="rita")


@pytest.mark.parametrize("name", WRITES)
def test_only_a_manager_at_root_makes_a_stranger_an_owner(world, rita, name):
    write = WRITES[name]
    with pytest.raises(authz.AccessDenied, match="already belong"), authz.acting_as(world.boss):
        write(world, rita)
    assert not Invoice.objects.filter(created_by=rita).exists()
    with authz.acting_as(world.boss):
        write(world, world.ann)
    authz.grant(world.boss, "manage_access", authz.EVERYTHING, scope=authz.ROOT)
    with authz.acting_as(world.boss):
        write(world, rita)


def test_a_row_that_a_stranger_owns_already_can_be_changed(world, rita):
    change_owner(world, rita)
    with authz.acting_as(world.boss):
        world.web_bill.number = "new"
        world.web_bill.save()
    assert Invoice.objects.get(created_by=rita).number == "new"
