"""What must hold wherever two locations have rows with the same keys.

A location is a database or a schema. ``at(name)`` is a block in which "left" or "right" is the
current one. Ann holds rules in the left one only.
"""

from types import SimpleNamespace

import pytest
from asgiref.sync import async_to_sync
from django.contrib.auth.models import User
from django.http import Http404, HttpResponse
from django.test import RequestFactory, override_settings

from example_project.billing.models import Account, Invoice, Project
from goiter_authz import authz
from goiter_authz.middleware import AuthzMiddleware
from goiter_authz.models import Group, RoleAccess
from goiter_authz.stores import RuleStore
from tests.helpers import may


def populate(at):
    for name in ("left", "right"):
        with at(name):
            ann, _ = User.objects.get_or_create(pk=1, username="ann")
            acme = Account.objects.create(pk=1, name=name)
            project = Project.objects.create(pk=1, account=acme)
            Invoice.objects.create(pk=1, project=project, number=name)
            staff = Group.objects.create(pk=1, name="staff", scope=acme)
            if name == "left":
                staff.add(ann)
                authz.grant(staff, ["view", "change"], authz.EVERYTHING)
                authz.grant(ann, "publish", Invoice, scope=authz.ROOT)


def read():
    return SimpleNamespace(
        ann=User.objects.get(),
        acme=Account.objects.get(),
        bill=Invoice.objects.get(),
        staff=Group.objects.get(),
    )


def answers_are_not_reused(at):
    with authz.cached():
        for name in ("left", "right", "left", "right"):
            with at(name):
                here = read()
                authz.prefetch(here.ann, [here.bill])
                assert may(here.ann, "view", here.bill) == (name == "left")
                assert authz.can_any(here.ann, "view", Invoice) == (name == "left")
                assert authz.scopes_for(here.ann, Account).exists() == (name == "left")


def a_row_is_not_judged_as_its_namesake(at):
    with at("right"):
        far = read()
    with at("left"), authz.cached():
        here = read()
        assert may(here.ann, "view", here.bill)
        assert not authz.can(here.ann, "view", far.bill)
        assert not here.ann.has_perm("billing.view_invoice", far.bill)
        assert not async_to_sync(here.ann.ahas_perm)("billing.view_invoice", far.bill)
        assert authz.can_each(here.ann, "view", [here.bill, far.bill]) == [True, False]
        assert not authz.check(here.ann).target(far.bill).action("view").is_authorized()
        assert not authz.permitted_fields(here.ann, "view", far.bill)
        assert not authz.who_can("view", far.bill)
        assert "database or schema" in str(authz.explain(here.ann, "view", far.bill))
        for acme, expected in (here.acme, True), (far.acme, False):
            assert authz.can(here.ann, "view", Invoice, scope=acme) == expected
            assert authz.can_any(here.ann, "view", Invoice, scope=acme) == expected
            assert Invoice.objects.in_scope(acme).exists() == expected


def a_user_is_not_judged_as_their_namesake(at):
    with at("right"):
        far = read()
    with at("left"):
        here = read()
        assert not authz.can(far.ann, "view", here.bill)
        assert not authz.permitted(far.ann, "view", Invoice)
        assert "database or schema" in str(authz.explain(far.ann, "view", here.bill))
        with pytest.raises(authz.PolicyError, match="another database or schema"):
            authz.grant(far.ann, "delete", here.bill)


def the_policy_cannot_name_a_namesake(at):
    with at("right"):
        far = read()
    with at("left"):
        here = read()
        before = RoleAccess.objects.count()
        for write in (
            lambda: authz.grant(here.ann, "delete", far.bill),
            lambda: authz.grant(here.ann, "delete", Invoice, scope=far.acme),
            lambda: authz.grant(far.staff, "delete", here.bill),
            lambda: authz.revoke(far.staff, "view", authz.EVERYTHING),
            lambda: here.staff.add(far.bill),
            lambda: far.staff.add(here.bill),
            lambda: Group.objects.of(far.acme),
        ):
            with pytest.raises(authz.PolicyError, match="another database or schema"):
                write()
        assert RoleAccess.objects.count() == before
        authz.grant(here.ann, "delete", here.bill)
        assert authz.revoke(here.ann, "delete", here.bill) == 1


def a_list_runs_only_where_it_was_built(at):
    with at("left"):
        here = read()
        lists = [
            authz.permitted(here.ann, "view", Invoice),
            authz.permitted(here.ann, "publish", Invoice),  # every row, so it needs no subquery
            Invoice.objects.for_user(here.ann),
            Invoice.objects.in_scope(here.acme),
            Project.objects.filter(pk__in=Invoice.objects.for_user(here.ann).values("project")),
            authz.who_can("view", here.bill),
            authz.scopes_for(here.ann, Account),
        ]
    for rows in lists:
        with at("right"), pytest.raises(authz.NotListable, match="was built from the rules in"):
            rows.count()
        with at("left"):
            assert rows.count() == len(rows.all()) == len(rows | rows) == 1
    with at("left"):
        assert lists[0].update(number="left") == 1


def the_scope_of_a_request_is_found_again(at):
    def view(request):
        with at("left"):
            request.user = read().ann
            assert authz.current_scope().name == "left"
        with at("right"), pytest.raises(Http404):
            authz.current_scope()
        return HttpResponse()

    resolvers = [lambda request: Account.objects.get()]
    with override_settings(GOITER_AUTHZ={"SCOPE_RESOLVERS": resolvers}):
        AuthzMiddleware(view)(RequestFactory().get("/"))


class StoreInTheDatabase(RuleStore):
    def load(self):
        if Account.objects.get().name != "left":
            return []
        return [{"resource": "billing.Invoice", "action": "print", "effect": "allow"}]


def a_store_is_loaded_for_each_location(at):
    stores = [{"BACKEND": f"{__name__}.StoreInTheDatabase"}]
    with override_settings(GOITER_AUTHZ={"RULE_STORES": stores}), authz.cached():
        for name in ("left", "right", "left"):
            with at(name):
                here = read()
                assert may(here.ann, "print", here.bill) == (name == "left")


def a_guarded_block_does_not_follow_a_switch(at):
    with at("left"):
        here = read()
        with authz.acting_as(here.ann):
            here.bill.save()
        with pytest.raises(authz.AccessDenied), authz.acting_as(here.ann):
            here.bill.save()
            with at("right"):
                Invoice.objects.update(number="overwritten")
    with at("right"):
        assert read().bill.number == "right"


FOR_EVERY_PROJECT = [
    answers_are_not_reused,
    a_row_is_not_judged_as_its_namesake,
    the_policy_cannot_name_a_namesake,
    a_list_runs_only_where_it_was_built,
    the_scope_of_a_request_is_found_again,
    a_store_is_loaded_for_each_location,
    a_guarded_block_does_not_follow_a_switch,
]
