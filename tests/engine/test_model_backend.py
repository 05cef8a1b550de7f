"""AuthzModelBackend: it signs users in, and all its answers agree with has_perm."""

import pytest
from asgiref.sync import async_to_sync
from django.contrib import auth
from django.contrib.auth.backends import ModelBackend
from django.contrib.auth.models import AnonymousUser, Permission
from django.contrib.auth.models import Group as AuthGroup
from django.contrib.contenttypes.models import ContentType
from django.contrib.sessions.backends.db import SessionStore
from django.core import checks

from example_project.billing.models import Invoice
from goiter_authz import authz
from goiter_authz._core.user_model import user_relation
from goiter_authz.backends import AuthzModelBackend
from goiter_authz.models import Role
from goiter_authz.operators import Operator
from tests.zoo.models import Tag

SINGLE = "goiter_authz.backends.AuthzModelBackend"
PAIR = ["goiter_authz.backends.AuthzBackend", "django.contrib.auth.backends.ModelBackend"]
User = auth.get_user_model()
NAMES = [
    "billing.view_invoice",
    "billing.change_invoice",
    "billing.delete_invoice",
    "zoo.view_tag",
    "zoo.change_tag",
    "zoo.VIEW_tag",
    "reports.export",
    "reports.erase",
    "contracts.cancel",
]
needs_permissions = pytest.mark.skipif(not user_relation("groups"), reason="users hold none")


@pytest.fixture(autouse=True)
def single(settings):
    settings.AUTHENTICATION_BACKENDS = [SINGLE]


@pytest.fixture
def world(world, make_user):
    """Ann, Bob and an inactive user hold the same Django permissions. Only Ann has rules."""
    no_model = ContentType.objects.create(app_label="reports", model="nothing")
    for codename in ("export", "erase"):
        Permission.objects.create(content_type=no_model, codename=codename)
    staff = AuthGroup.objects.create(name="staff")
    staff.permissions.set(Permission.objects.filter(codename__in=["change_tag", "change_invoice"]))
    direct = Permission.objects.filter(
        codename__in=["view_tag", "delete_invoice", "export", "erase"]
    )
    world.former = make_user("former", is_active=False)
    for user in (world.ann, world.bob, world.former):
        user.groups.add(staff)
        user.user_permissions.set(direct)

    authz.grant(world.ann, "view", Invoice, scope=authz.ROOT)
    authz.grant(world.ann, "change", world.web_bill)
    authz.deny(world.ann, "reports.erase", authz.EVERYTHING, scope=authz.ROOT)
    role = Role.objects.create(name="support", actions=["contracts.cancel"])
    authz.grant(world.ann, role, authz.EVERYTHING, scope=authz.ROOT)
    yield world
    ContentType.objects.clear_cache()


def ask(user, method, *arguments):
    answer = getattr(user, method)(*arguments)
    assert async_to_sync(getattr(user, f"a{method}"))(*arguments) == answer, method
    return answer


@needs_permissions
def test_a_leftover_permission_on_a_registered_model_is_not_listed(world):
    direct = {"billing.view_invoice", "zoo.view_tag", "reports.export", "contracts.cancel"}
    assert ask(world.ann, "get_user_permissions") == direct
    assert ask(world.ann, "get_group_permissions") == {"zoo.change_tag"}
    assert ask(world.ann, "get_all_permissions") == direct | {"zoo.change_tag"}


@needs_permissions
@pytest.mark.parametrize("model_permissions", [False, True])
def test_every_method_agrees_with_has_perm(world, make_user, settings, model_permissions):
    settings.GOITER_AUTHZ = {"MODEL_PERMISSIONS": model_permissions}
    users = [world.ann, world.bob, world.former, make_user("stranger")]
    for obj in (None, world.web_bill, world.far_bill, Tag.objects.create()):
        names = NAMES if obj is None else NAMES[:6]
        holders = {name: set(AuthzModelBackend().with_perm(name, obj=obj)) for name in names}
        for user in (*users, AnonymousUser()):
            allowed = {name for name in names if ask(user, "has_perm", name, obj)}
            listed = ask(user, "get_all_permissions", obj)
            assert listed & set(names) == allowed, (user, obj)
            assert listed == user.get_user_permissions(obj) | user.get_group_permissions(obj)
            assert {name for name in names if user in holders[name]} == allowed, (user, obj)


@needs_permissions
def test_has_perm_answers_as_the_pair_does(world, settings):
    def answers():
        users = [*User.objects.order_by("pk"), AnonymousUser()]
        return [[user.has_perm(name) for name in NAMES] for user in users]

    with_single = answers()
    settings.AUTHENTICATION_BACKENDS = PAIR
    assert answers() == with_single


@needs_permissions
def test_an_app_shows_only_for_a_permission_that_counts(world):
    def shown(user):
        labels = ("billing", "zoo", "reports", "contracts", "office")
        return [label for label in labels if ask(user, "has_module_perms", label)]

    assert shown(world.ann) == ["billing", "zoo", "reports", "contracts"]
    assert shown(world.bob) == ["zoo", "reports"]
    assert shown(world.former) == shown(AnonymousUser()) == []
    # The app has unregistered models too, so the pair would fall back on the leftover.
    world.bob.groups.clear()
    world.bob.user_permissions.set(Permission.objects.filter(codename="view_doc"))
    assert shown(User.objects.get(pk=world.bob.pk)) == []


@needs_permissions
def test_with_perm_takes_the_options_of_django(world, make_user):
    boss = make_user("boss", is_superuser=True)
    with_perm = AuthzModelBackend().with_perm
    view_tag = Permission.objects.get(codename="view_tag")
    assert set(with_perm(view_tag)) == {world.ann, world.bob, boss}
    assert set(with_perm(view_tag, include_superusers=False)) == {world.ann, world.bob}
    assert list(with_perm(view_tag, is_active=False)) == [world.former]
    assert {"zoo.view_tag", "billing.view_invoice"} <= boss.get_all_permissions()


def test_a_user_with_no_django_permissions_and_an_operator_are_answered(make_user):
    ann = make_user("ann")
    authz.grant(ann, "view", Invoice, scope=authz.ROOT)
    operator = Operator("op-7", "panel", permissions=frozenset(["billing.view_invoice"]))
    backend = AuthzModelBackend()
    for accessor in (ann, operator):
        assert backend.get_all_permissions(accessor) == {"billing.view_invoice"}
        assert backend.has_perm(accessor, "billing.view_invoice")
        assert not backend.has_perm(accessor, "zoo.view_tag")
        assert not backend.has_module_perms(accessor, "zoo")
    assert operator.has_perm("billing.view_invoice") and not operator.has_perm("zoo.view_tag")
    assert list(backend.with_perm("billing.view_invoice")) == [ann]
    assert list(backend.with_perm("zoo.view_tag")) == []


def test_no_permission_method_is_left_to_model_backend():
    for name in vars(ModelBackend):
        if "perm" in name and not name.startswith("_"):
            assert getattr(AuthzModelBackend, name).__module__ == "goiter_authz.backends", name


def signed_in(rf, user, **options):
    request = rf.get("/")
    request.session = SessionStore()
    auth.login(request, user, **options)
    return request


def test_it_signs_users_in(make_user, rf):
    ann = make_user("ann")
    ann.set_password("secret")
    ann.save()
    request = signed_in(rf, ann)
    assert auth.get_user(request) == async_to_sync(auth.aget_user)(request) == ann
    assert auth.authenticate(username="ann", password="secret") == ann
    assert auth.authenticate(username="ann", password="wrong") is None

    User.objects.update(is_active=False)
    assert auth.authenticate(username="ann", password="secret") is None
    assert auth.get_user(request).is_anonymous


def test_a_session_of_the_pair_lasts_while_model_backend_is_listed(make_user, rf, settings):
    ann = make_user("ann")
    settings.AUTHENTICATION_BACKENDS = PAIR
    request = signed_in(rf, ann, backend=PAIR[1])
    settings.AUTHENTICATION_BACKENDS = [SINGLE, PAIR[1]]
    assert auth.get_user(request) == ann
    settings.AUTHENTICATION_BACKENDS = [SINGLE]
    assert auth.get_user(request).is_anonymous


@pytest.mark.parametrize(
    ("backends", "ids"),
    [
        ([SINGLE], []),
        (PAIR, []),
        ([SINGLE, PAIR[1]], []),
        ([PAIR[1], SINGLE], ["goiter_authz.E002"]),
    ],
)
def test_the_system_checks_accept_it_in_first_place(settings, backends, ids):
    settings.AUTHENTICATION_BACKENDS = backends
    assert [message.id for message in checks.run_checks(tags=["goiter_authz"])] == ids
