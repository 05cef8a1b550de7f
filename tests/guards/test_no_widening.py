"""No write widens the writer's own access, unless they may manage access."""

import pytest
from django.contrib.auth import get_user_model
from django.contrib.auth.models import Group as AuthGroup

from example_project.billing.models import Account, Folder, Invoice, Note, Project
from goiter_authz import authz
from goiter_authz.models import Group, Role
from tests.helpers import refused_for
from tests.office.models import Bill, Board, Line, Order, Report, Seat, SecretBill, Team, Voucher
from tests.zoo.models import Voucher as VoucherByName

EDIT = ["view", "add", "change", "delete"]


def only_a_manager_may(world, write, *words, scope=None):
    """Ann is refused, and succeeds once she manages the scope."""
    with refused_for(world.ann, *words):
        write()
    authz.grant(world.ann, "manage_access", authz.EVERYTHING, scope=scope or world.acme)
    with authz.acting_as(world.ann):
        write()


@pytest.fixture
def editor(office):
    """Ann may do anything in both tenants, but manage access."""
    for account in office.acme, office.globex:
        authz.grant(office.ann, EDIT, authz.EVERYTHING, scope=account)
    office.board = Board.objects.create(account=office.acme)
    office.board.editors.add(office.bob)
    office.seat = Seat.objects.create(board=office.board, user=office.bob)
    office.empty_team = Team.objects.create(account=office.acme)
    return office


def make_lead(team, user):
    team = Team.objects.get(pk=team.pk)
    team.lead = user
    team.save()


def bulk_make_lead(team, user):
    Team.objects.bulk_update([Team(pk=team.pk, lead=user)], ["lead"])


OWNER_CHANGES = {
    "own key": lambda o: Invoice.objects.filter(pk=o.web_bill.pk).update(created_by=o.ann),
    "a new row's key": lambda o: o.web.invoices.create(created_by=o.bob),
    "a new row's key, later": lambda o: Invoice.objects.filter(
        pk=o.web.invoices.create().pk
    ).update(created_by=o.bob),
    "a new row's links": lambda o: Board.objects.create(account=o.acme).editors.add(o.bob),
    "first step": lambda o: Report.objects.filter(team=o.red).update(team=o.blue),
    "last step": lambda o: make_lead(o.red, o.ann),
    "last step, in bulk": lambda o: bulk_make_lead(o.red, o.ann),
    "last step, with no rows yet": lambda o: make_lead(o.empty_team, o.ann),
    "link added": lambda o: o.board.editors.add(o.ann),
    "link removed": lambda o: o.board.editors.clear(),
    "unregistered row added": lambda o: o.board.seats.create(user=o.ann),
    "unregistered row changed": lambda o: Seat.objects.update(user=o.ann),
    "unregistered row deleted": lambda o: Seat.objects.all().delete(),
}


@pytest.mark.parametrize("write", OWNER_CHANGES.values(), ids=OWNER_CHANGES)
def test_each_step_to_an_owner_needs_manage_access(editor, write):
    only_a_manager_may(editor, lambda: write(editor), "owns")


def test_a_link_cannot_be_repointed_at_a_row_that_she_does_not_manage(editor):
    mine = Board.objects.create(account=editor.acme)
    seat = mine.seats.create(user=editor.ann)
    authz.grant(editor.ann, "manage_access", mine)
    only_a_manager_may(editor, lambda: Seat.objects.filter(pk=seat.pk).update(board=editor.board))


def test_ordinary_writes_beside_an_owner_path_need_no_more(editor):
    with authz.acting_as(editor.ann):
        editor.red.name = "crimson"
        editor.red.save()
        team = Team.objects.create(account=editor.acme, lead=editor.bob)
        Report.objects.create(team=team)
        Board.objects.create(account=editor.acme).seats.create(user=editor.bob)
        editor.board.delete()
        editor.blue.delete()
    assert Board.objects.get().editors.get() == editor.ann


def test_becoming_the_owner_cannot_make_her_the_manager_in_time(editor):
    is_hers = [{"equal": {"resource::created_by": ["user"]}}]
    authz.grant(editor.ann, "manage_access", Invoice, scope=editor.acme, conditions=is_hers)
    with refused_for(editor.ann, "owns"):
        OWNER_CHANGES["own key"](editor)


TENANT_MOVES = {
    "a row": lambda o: Invoice.objects.filter(project=o.web).update(project=o.far),
    "a scope": lambda o: Project.objects.filter(pk=o.web.pk).update(account=o.globex),
    "by a related manager": lambda o: o.globex.projects.add(o.web),
    "in bulk": lambda o: Project.objects.bulk_update(
        [Project(pk=o.web.pk, account=o.globex)], ["account"]
    ),
    "through an unregistered row": lambda o: Order.objects.update(team=o.far_team),
}


@pytest.mark.parametrize("write", TENANT_MOVES.values(), ids=TENANT_MOVES)
def test_a_move_to_another_tenant_needs_manage_access_where_it_starts(editor, write):
    Line.objects.create(order=Order.objects.create(team=editor.red))
    authz.grant(editor.ann, "manage_access", authz.EVERYTHING, scope=editor.globex)
    only_a_manager_may(editor, lambda: write(editor), "another tenant")


def test_a_new_scope_cannot_ferry_old_rows_to_another_tenant(editor):
    with refused_for(editor.ann, "another tenant"):
        ferry = Project.objects.create(account=editor.acme)
        Invoice.objects.filter(project=editor.web).update(project=ferry)
        Project.objects.filter(pk=ferry.pk).update(account=editor.globex)


def test_a_move_needs_add_at_the_destination(office):
    order = Order.objects.create(team=office.red)
    order.lines.create()
    authz.grant(office.ann, "change", authz.EVERYTHING, scope=office.acme)
    writes = [
        lambda: Invoice.objects.filter(project=office.web).update(project=office.app),
        lambda: Order.objects.update(team=office.blue),
    ]
    for write in writes:
        with refused_for(office.ann, "destination"):
            write()
    authz.grant(office.ann, "add", authz.EVERYTHING, scope=office.acme)
    with authz.acting_as(office.ann):
        assert [write() for write in writes] == [1, 1]


def held_by_a_group(world):
    group = Group.objects.create(name="held", scope=world.acme)
    group.add(world.web_bill)
    return group


@pytest.mark.parametrize(
    "target", [lambda w: Invoice, lambda w: authz.EVERYTHING, lambda w: w.web_bill, held_by_a_group]
)
def test_a_move_out_from_under_a_deny_needs_manage_access(editor, target):
    authz.deny(editor.ann, "view", target(editor), scope=editor.web, fields=["amount"])
    authz.grant(editor.ann, "manage_access", editor.web_bill)  # not where the deny is
    only_a_manager_may(
        editor, lambda: editor.web.invoices.update(project=editor.app), "restriction"
    )


def test_a_scope_cannot_carry_its_contents_out_from_under_a_deny(editor):
    locked, free = (Folder.objects.create(project=editor.web, name=name) for name in "ab")
    inner = Folder.objects.create(project=editor.web, parent=locked, name="inner")
    authz.deny(editor.ann, "view", Invoice, scope=locked)
    rows = Folder.objects.filter(pk=inner.pk)
    with authz.acting_as(editor.ann):  # it holds no invoice yet
        rows.update(parent=free)
        rows.update(parent=locked)
    editor.web.invoices.update(folder=inner)
    only_a_manager_may(editor, lambda: rows.update(parent=free), "restriction")


def test_a_move_that_stays_under_the_deny_is_ordinary(editor):
    authz.deny(editor.ann, "view", Invoice, scope=editor.acme, fields=["amount"])
    authz.deny(editor.ann, "add", Invoice, scope=editor.web)
    authz.deny(editor.ann, "view", Folder, scope=editor.web)
    authz.deny(editor.bob, "view", Invoice, scope=editor.web)
    with authz.acting_as(editor.ann):
        assert editor.web.invoices.update(project=editor.app) == 1


def deny_her_group(world, doomed):
    Group.objects.of(doomed).add(world.ann)
    authz.deny(Group.objects.of(doomed), "view", Invoice, scope=authz.ROOT)


def deny_a_parent_of_her_group(world, doomed):
    parent = Group.objects.create(name="restricted")
    Group.objects.of(doomed).add(world.ann)
    Group.objects.of(doomed).add_parent(parent)
    authz.deny(parent, "view", Invoice, scope=authz.ROOT)


def deny_on_a_parent_of_its_group(world, doomed):
    parent = Group.objects.create(name="restricted")
    Group.objects.of(doomed).add(world.app_bill)
    Group.objects.of(doomed).add_parent(parent)
    authz.deny(world.ann, "view", parent, scope=authz.ROOT)


def deny_on_its_group(world, doomed):
    Group.objects.of(doomed).add(world.app_bill)
    authz.deny(world.ann, "view", Group.objects.of(doomed), scope=authz.ROOT)


def deny_its_role(world, doomed):
    role = Role.objects.create(name="reader", actions=["view"], scope=doomed)
    authz.deny(world.ann, role, Invoice, scope=authz.ROOT)


@pytest.mark.parametrize(
    "add_deny",
    [
        deny_her_group,
        deny_a_parent_of_her_group,
        deny_on_a_parent_of_its_group,
        deny_on_its_group,
        deny_its_role,
    ],
)
@pytest.mark.parametrize("model", [Project, Invoice])
def test_a_delete_that_takes_a_deny_with_it_needs_manage_access_there(editor, add_deny, model):
    if model is Project:
        doomed = Project.objects.create(account=editor.acme)
    else:
        doomed = editor.web.invoices.create()
    add_deny(editor, doomed)
    authz.grant(editor.ann, "manage_access", authz.EVERYTHING, scope=editor.acme)
    rows = model.objects.filter(pk=doomed.pk)
    only_a_manager_may(editor, rows.delete, "restriction", scope=authz.ROOT)


@pytest.mark.parametrize("scope", ["red", "acme"])
def test_a_row_that_outlives_its_scope_stays_under_the_deny(editor, scope):
    Voucher.objects.create(code="v", team=editor.red, holder=editor.ann)
    authz.deny(editor.ann, "view", Voucher, scope=getattr(editor, scope))
    only_a_manager_may(editor, Team.objects.filter(pk=editor.red.pk).delete, "restriction")


def test_a_row_that_lies_in_a_scope_by_group_outlives_it_too(editor):
    Group.objects.of(editor.web).add(Note.objects.create())
    authz.deny(editor.ann, "view", Note, scope=editor.web)
    only_a_manager_may(editor, Project.objects.filter(pk=editor.web.pk).delete, "restriction")


def test_a_deny_may_go_with_all_that_it_covers(editor):
    authz.deny(editor.ann, "view", Invoice, scope=editor.web)
    authz.deny(editor.ann, "change", editor.web_bill)
    authz.deny(editor.ann, "change", editor.app_bill)
    with authz.acting_as(editor.ann):
        editor.web.delete()
    assert not authz.can(editor.ann, "change", editor.app_bill)


def test_a_child_cannot_shed_the_denies_on_its_model(editor):
    SecretBill.objects.create(team=editor.red)
    authz.deny(editor.ann, "view", SecretBill, scope=editor.acme)
    only_a_manager_may(
        editor, lambda: SecretBill.objects.get().delete(keep_parents=True), "restriction"
    )


def test_a_stored_row_is_not_new_because_it_becomes_a_child(office):
    bill = Bill.objects.create(team=office.red)
    authz.grant(office.ann, ["add", "change"], Bill, scope=office.acme)

    def extend():
        SecretBill(pk=bill.pk, id=bill.pk, team=office.red).save()

    with refused_for(office.ann, "another kind"):
        extend()
    authz.grant(office.ann, "manage_access", bill)
    with refused_for(office.ann, "delete"):
        extend()
        SecretBill.objects.all().delete()
    with authz.acting_as(office.ann):
        extend()
    assert SecretBill.objects.get().pk == bill.pk


def test_a_value_that_other_rows_point_at_is_a_key(editor, registrations):
    authz.register(VoucherByName, scope="account")
    rows = Account.objects.filter(pk=editor.acme.pk)
    only_a_manager_may(editor, lambda: rows.update(name="Initech"), "key")


@pytest.mark.parametrize(
    "write",
    [
        lambda user, group: user.groups.add(AuthGroup.objects.create(name="admins")),
        lambda user, group: user.groups.remove(group),
        lambda user, group: group.user_set.clear(),
        lambda user, group: group.delete(),
    ],
)
def test_djangos_groups_are_a_table_of_memberships(editor, write):
    group = AuthGroup.objects.create(name="restricted")
    editor.ann.groups.add(group)
    authz.grant(editor.ann, "manage_access", authz.EVERYTHING, scope=editor.acme)
    only_a_manager_may(
        editor,
        lambda: write(editor.ann, AuthGroup.objects.get(name="restricted")),
        scope=authz.ROOT,
    )


def test_only_a_superuser_makes_one(editor, make_user):
    users = get_user_model().objects
    authz.grant(editor.ann, ["*", "manage_access"], authz.EVERYTHING, scope=authz.ROOT)
    with refused_for(editor.ann):
        users.filter(pk=editor.ann.pk).update(is_superuser=True)
    with refused_for(editor.ann):
        users.create(username="mole", is_superuser=True)
    with authz.acting_as(editor.ann):
        editor.ann.save()
    with authz.acting_as(make_user("root", is_superuser=True)):
        assert users.filter(pk=editor.ann.pk).update(is_superuser=True) == 1


@pytest.mark.parametrize("field", ["password", "email", "username"])
def test_only_a_superuser_changes_how_one_signs_in(editor, make_user, registrations, field):
    users = get_user_model().objects
    authz.register(users.model)
    root = make_user("root", is_superuser=True)
    authz.grant(editor.ann, "change", users.model, scope=authz.ROOT)
    with refused_for(editor.ann, "access"):
        users.filter(pk=root.pk).update(**{field: "taken"})
    with authz.acting_as(editor.ann):
        assert users.filter(pk=editor.bob.pk).update(**{field: "reset"}) == 1
        assert users.filter(pk=root.pk).update(first_name="Root") == 1
    with authz.acting_as(root):
        assert users.filter(pk=root.pk).update(**{field: "changed"}) == 1


def test_nobody_makes_themselves_staff(editor, registrations):
    users = get_user_model().objects
    authz.register(users.model)
    authz.grant(editor.ann, "change", users.model, scope=authz.ROOT)
    with authz.acting_as(editor.ann):
        assert users.filter(pk=editor.bob.pk).update(is_staff=True) == 1
    herself = users.filter(pk=editor.ann.pk)
    only_a_manager_may(editor, lambda: herself.update(is_staff=True), scope=authz.ROOT)
