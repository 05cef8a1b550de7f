"""The backend and the async twins."""

import pytest
from asgiref.sync import async_to_sync, iscoroutinefunction
from django.contrib.auth.backends import BaseBackend
from django.contrib.auth.models import Permission, User

from example_project.billing.models import Invoice
from goiter_authz import authz
from goiter_authz.backends import AuthzBackend
from goiter_authz.models import Group

PAIR = ["goiter_authz.backends.AuthzBackend", "django.contrib.auth.backends.ModelBackend"]
SINGLE = ["goiter_authz.backends.AuthzModelBackend"]


@pytest.fixture(params=[PAIR, SINGLE], ids=["pair", "single"], autouse=True)
def backends(request, settings):
    settings.AUTHENTICATION_BACKENDS = request.param
    return request.param


@pytest.fixture
def world(world):
    team = Group.objects.create(name="team", scope=world.acme)
    team.add(world.ann)
    authz.grant(team, ["view", "delete"], Invoice)
    authz.grant(world.ann, "change", world.web_bill)
    authz.deny(world.ann, "delete", world.web_bill)
    world.ann.user_permissions.add(Permission.objects.get(codename="delete_invoice"))
    return world


def test_every_async_method_gives_the_sync_answer(world):
    view, change, delete = (f"billing.{each}_invoice" for each in ("view", "change", "delete"))
    for name, args, expected in [
        ("has_perm", (view, world.web_bill), True),
        ("has_perm", (delete, world.web_bill), False),
        ("has_perm", (delete,), False),
        ("has_perms", ([view, change], world.web_bill), True),
        ("has_module_perms", ("billing",), True),
        ("has_module_perms", ("zoo",), False),
        ("get_all_permissions", (world.web_bill,), {view, change}),
        ("get_user_permissions", (world.web_bill,), {change}),
        ("get_group_permissions", (world.web_bill,), {view}),
    ]:
        assert getattr(world.ann, name)(*args) == expected, name
        assert async_to_sync(getattr(world.ann, f"a{name}"))(*args) == expected, name


def test_no_permission_method_of_django_is_left_to_its_default():
    names = {name for name in vars(BaseBackend) if "perm" in name}
    # These two only call their sync twins.
    assert names - set(vars(AuthzBackend)) == {"aget_user_permissions", "aget_group_permissions"}


def test_with_perm_lists_the_users(world, make_user, backends):
    boss = make_user("boss", is_superuser=True)
    options = {"obj": world.web_bill, "backend": backends[0]}
    assert set(User.objects.with_perm("billing.view_invoice", **options)) == {world.ann, boss}
    found = User.objects.with_perm("billing.view_invoice", include_superusers=False, **options)
    assert set(found) == {world.ann}


def test_signing_in_works_with_our_backend_first(world, client):
    client.force_login(world.ann)
    assert client.get("/api/invoices/").status_code == 200
    client.logout()
    world.ann.set_password("secret")
    world.ann.save()
    assert client.login(username="ann", password="secret")
    assert client.get("/api/invoices/").status_code == 200


def test_the_async_twins_work_from_a_coroutine(world):
    async def story():
        group = await Group.objects.aof(world.app)
        parent = await Group.objects.acreate(name="parent", scope=world.acme)
        await group.aadd(world.bob)
        await group.aadd_parent(parent)
        await authz.agrant(parent, "view", world.app_bill)
        assert await authz.acan(world.bob, "view", world.app_bill)
        assert await authz.acan_any(world.bob, "view", Invoice)
        assert await authz.acan_each(world.bob, "view", Invoice.objects.order_by("pk")) == [0, 1, 0]
        assert [row async for row in await authz.apermitted(world.bob, "view", Invoice)] == [
            world.app_bill
        ]
        assert await (await Invoice.objects.afor_user(world.bob)).acount() == 1
        assert await (await authz.awho_can("view", world.app_bill)).acount() == 2
        assert await (await Group.objects.acontaining(world.bob)).acount() == 2
        assert await (await parent.amembers(User)).aget() == world.bob
        await authz.adeny(world.bob, "view", world.app_bill)
        assert not await authz.aexplain(world.bob, "view", world.app_bill)
        assert await authz.arevoke(world.bob, "view", world.app_bill, effect="deny") == 1
        await group.aremove_parent(parent)
        await group.aremove(world.bob)
        with pytest.raises(authz.AccessDenied):
            await authz.arequire(world.bob, "view", world.app_bill)

    async_to_sync(story)()
    assert iscoroutinefunction(authz.acan)
