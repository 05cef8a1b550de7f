"""What is remembered, for how long, and what it costs."""

from datetime import timedelta

import pytest
from django.contrib.auth.models import AnonymousUser
from django.db import connection, transaction
from django.http import HttpResponse
from django.utils import timezone

from example_project.billing.models import Invoice
from goiter_authz import authz
from goiter_authz.middleware import AuthzMiddleware
from goiter_authz.models import Group, GroupMember, RoleAccess
from tests.zoo.models import Memo


@pytest.mark.parametrize("block", [authz.cached, transaction.atomic])
def test_an_answer_follows_every_kind_of_write(world, block):
    def sees():
        return world.ann.has_perm("billing.view_invoice", world.web_bill)

    team = Group.objects.create(name="team", scope=world.acme)
    with block():
        assert not sees()
        authz.grant(team, "view", Invoice)
        assert not sees()
        GroupMember.objects.bulk_create([GroupMember(group=team, user=world.ann)])
        assert sees()
        Invoice.objects.update(project=world.far)
        assert not sees()
        with connection.cursor() as cursor:
            cursor.execute("UPDATE billing_invoice SET project_id = %s", [world.web.pk])
        assert sees()
        RoleAccess.objects.all().delete()
        assert not sees()


def test_a_rolled_back_grant_is_forgotten(world):
    with authz.cached():
        with transaction.atomic():
            authz.grant(world.ann, "view", world.web_bill)
            assert authz.can(world.ann, "view", world.web_bill)
            transaction.set_rollback(True)
        assert not authz.can(world.ann, "view", world.web_bill)


def test_a_membership_expires_in_the_middle_of_a_block(world, monkeypatch):
    team = Group.objects.create(name="team", scope=world.acme)
    ends = timezone.now() + timedelta(minutes=1)
    team.add(world.ann, expires_at=ends)
    authz.grant(team, "view", Invoice)
    with authz.cached():
        assert authz.can(world.ann, "view", world.web_bill)
        monkeypatch.setattr(timezone, "now", lambda: ends)
        assert not authz.can(world.ann, "view", world.web_bill)


def test_remembered_answers_do_not_collide(world):
    first, second = (Memo.objects.create(slug=slug) for slug in ("a:b", "b"))
    authz.grant(world.ann, "x", first)
    with authz.cached():
        assert authz.can(world.ann, "x", first)
        assert not authz.can(world.ann, "x:a", second)
        assert not authz.can(world.bob, "x", first)


def test_a_request_remembers_and_the_next_does_not(world, rf, django_assert_num_queries):
    authz.grant(world.ann, "view", world.web_bill)
    authz.can(world.ann, "view", world.web_bill)  # Django reads content types once

    def view(request):
        return HttpResponse(
            [authz.can(world.ann, each, world.web_bill) for each in ("view", "change")]
        )

    for _ in range(2):
        with django_assert_num_queries(2):
            assert AuthzMiddleware(view)(rf.get("/")).content == b"TrueFalse"


def test_many_objects_cost_what_one_does(world, django_assert_num_queries):
    Invoice.objects.bulk_create(Invoice(project=world.web) for _ in range(200))
    invoices = list(Invoice.objects.all())
    authz.grant(world.ann, "view", Invoice, scope=world.web)
    authz.can(world.ann, "view", world.web_bill)
    with django_assert_num_queries(2):
        assert authz.can_each(world.ann, "view", []) == []
        assert sum(authz.can_each(world.ann, "view", invoices)) == 201
    with authz.cached():
        authz.prefetch(world.ann, invoices)
        with django_assert_num_queries(0):
            assert sum(world.ann.has_perm("billing.view_invoice", each) for each in invoices) == 201


@pytest.mark.parametrize("limit", ["starts_at", "expires_at"])
def test_a_rule_starts_or_ends_in_the_middle_of_a_block(world, monkeypatch, limit):
    moment = timezone.now() + timedelta(minutes=1)
    authz.grant(world.ann, "view", world.web_bill, **{limit: moment})
    with authz.cached():
        assert authz.can(world.ann, "view", world.web_bill) == (limit == "expires_at")
        monkeypatch.setattr(timezone, "now", lambda: moment)
        assert authz.can(world.ann, "view", world.web_bill) == (limit == "starts_at")


def test_an_inactive_user_gets_nothing_of_what_is_remembered_for_anonymous_ones(world, make_user):
    gone = make_user("gone", is_active=False)
    authz.grant(authz.ANYONE, "view", world.web_bill)
    with authz.cached():
        assert authz.can(AnonymousUser(), "view", world.web_bill)
        assert not authz.can(gone, "view", world.web_bill)
