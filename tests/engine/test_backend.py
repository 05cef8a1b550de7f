"""The backend and the async twins."""

import pytest
from asgiref.sync import async_to_sync, iscoroutinefunction
from django.contrib.auth.backends import BaseBackend
from django.contrib.auth.models import Permission, User

from example_project.billing.models import Invoice
from goiter_authz import authz
from goiter_authz.backends import AuthzBackend
from goiter_authz.models import Group


@pytest.fixture
def w(w):
    team = Group.objects.create(name="team", scope=w.acme)
    team.add(w.ann)
    authz.grant(team, ["view", "delete"], Invoice)
    authz.grant(w.ann, "change", w.web_bill)
    authz.deny(w.ann, "delete", w.web_bill)
    w.ann.user_permissions.add(Permission.objects.get(codename="delete_invoice"))
    return w


def test_every_async_method_gives_the_sync_answer(w):
    view, change, delete = (f"billing.{each}_invoice" for each in ("view", "change", "delete"))
    for name, args, expected in [
        ("has_perm", (view, w.web_bill), True),
        ("has_perm", (delete, w.web_bill), False),
        ("has_perm", (delete,), False),
        ("has_perms", ([view, change], w.web_bill), True),
        ("has_module_perms", ("billing",), True),
        ("has_module_perms", ("zoo",), False),
        ("get_all_permissions", (w.web_bill,), {view, change}),
        ("get_user_permissions", (w.web_bill,), {change}),
        ("get_group_permissions", (w.web_bill,), {view}),
    ]:
        assert getattr(w.ann, name)(*args) == expected, name
        assert async_to_sync(getattr(w.ann, f"a{name}"))(*args) == expected, name


def test_no_permission_method_of_django_is_left_to_its_default():
    names = {name for name in vars(BaseBackend) if "perm" in name}
    # These two only call their sync twins.
    assert names - set(vars(AuthzBackend)) == {"aget_user_permissions", "aget_group_permissions"}


def test_with_perm_lists_the_users(w, user):
    boss = user("boss", is_superuser=True)
    options = {"obj": w.web_bill, "backend": "goiter_authz.backends.AuthzBackend"}
    assert set(User.objects.with_perm("billing.view_invoice", **options)) == {w.ann, boss}
    found = User.objects.with_perm("billing.view_invoice", include_superusers=False, **options)
    assert set(found) == {w.ann}


def test_signing_in_works_with_our_backend_first(w, client):
    client.force_login(w.ann)
    assert client.get("/api/invoices/").status_code == 200
    client.logout()
    w.ann.set_password("secret")
    w.ann.save()
    assert client.login(username="ann", password="secret")
    assert client.get("/api/invoices/").status_code == 200


def test_the_async_twins_work_from_a_coroutine(w):
    async def story():
        group = await Group.objects.aof(w.app)
        parent = await Group.objects.acreate(name="parent", scope=w.acme)
        await group.aadd(w.bob)
        await group.aadd_parent(parent)
        await authz.agrant(parent, "view", w.app_bill)
        assert await authz.acan(w.bob, "view", w.app_bill)
        assert await authz.acan_any(w.bob, "view", Invoice)
        assert await authz.acan_each(w.bob, "view", Invoice.objects.order_by("pk")) == [0, 1, 0]
        assert [row async for row in await authz.apermitted(w.bob, "view", Invoice)] == [w.app_bill]
        assert await (await Invoice.objects.afor_user(w.bob)).acount() == 1
        assert await (await authz.awho_can("view", w.app_bill)).acount() == 2
        assert await (await Group.objects.acontaining(w.bob)).acount() == 2
        assert await (await parent.amembers(User)).aget() == w.bob
        await authz.adeny(w.bob, "view", w.app_bill)
        assert not await authz.aexplain(w.bob, "view", w.app_bill)
        assert await authz.arevoke(w.bob, "view", w.app_bill, effect="deny") == 1
        await group.aremove_parent(parent)
        await group.aremove(w.bob)
        with pytest.raises(authz.AccessDenied):
            await authz.arequire(w.bob, "view", w.app_bill)

    async_to_sync(story)()
    assert iscoroutinefunction(authz.acan)
