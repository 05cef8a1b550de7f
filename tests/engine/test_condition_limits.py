"""Conditions at the edges: the calendar, attributes, no target, and very many."""

from datetime import UTC, date, datetime

import pytest
from django.utils import timezone

from goiter_authz import authz
from goiter_authz.authz import EVERYTHING, ROOT
from tests.helpers import may
from tests.zoo.models import Doc


def allow(accessor, *conditions, on=Doc, action="view"):
    return authz.grant(accessor, action, on, scope=ROOT, conditions=conditions)


def test_today_is_the_day_in_the_sites_time_zone(world, settings, monkeypatch):
    settings.TIME_ZONE = "Asia/Tokyo"
    monkeypatch.setattr(timezone, "now", lambda: datetime(2030, 1, 1, 20, tzinfo=UTC))
    docs = [Doc.objects.create(due=date(2030, 1, day)) for day in (1, 2)]
    allow(world.ann, {"greater_or_equal": {"resource::due": ["context::now"]}})
    assert [may(world.ann, "view", doc) for doc in docs] == [False, True]


def test_a_literal_takes_the_type_of_an_attributes_value(world, monkeypatch):
    monkeypatch.setattr(Doc, "is_long", property(lambda doc: doc.due))
    docs = [Doc.objects.create(due=due) for due in (date(2000, 1, 1), date(2200, 1, 1), None)]
    allow(world.ann, {"less_than": {"resource::is_long": ["2100-01-01"]}})
    assert authz.can_each(world.ann, "view", docs) == [True, False, False]
    allow(world.bob)
    past = [{"less_than": {"resource::is_long": ["context::now"]}}]
    authz.deny(world.bob, "view", Doc, scope=ROOT, conditions=past)
    assert authz.can_each(world.bob, "view", docs) == [False, True, True]


def test_an_attribute_spoils_a_list_only_if_the_rule_could_hold(world):
    doc = Doc.objects.create(pages=500)
    blocks = [{"equal": {"resource::is_long": [True]}}, {"equal": {"user::username": ["ann"]}}]
    allow(authz.AUTHENTICATED, *blocks)
    assert not may(world.bob, "view", doc)
    with pytest.raises(authz.NotListable):
        authz.permitted(world.ann, "view", Doc)
    authz.grant(world.bob, "change", doc, conditions=blocks[:1])
    assert authz.can_any(world.bob, "change", Doc)


def test_with_no_target_a_condition_can_read_the_user_alone(world, caplog):
    terms = {"on": EVERYTHING, "action": "contracts.cancel"}
    allow(authz.AUTHENTICATED, {"equal": {"user::username": ["ann"]}}, **terms)
    allow(world.bob, {"exists": {"resource::title": [False]}}, **terms)
    assert world.ann.has_perm("contracts.cancel") and not world.bob.has_perm("contracts.cancel")
    assert list(authz.who_can("contracts.cancel", None)) == [world.ann]


def test_each_of_hundreds_of_conditions_counts(world):
    Doc.objects.bulk_create(Doc(pages=n) for n in range(106))
    for n in range(105):
        allow(world.ann, {"equal": {"resource::pages": [n]}})
    assert sorted(doc.pages for doc in Doc.objects.for_user(world.ann)) == list(range(105))


def test_a_condition_on_one_object_holds_beside_one_on_its_model(world):
    doc = Doc.objects.create(pages=1)
    allow(world.ann, {"equal": {"resource::pages": [2]}})
    allow(world.ann, {"equal": {"resource::pages": [3]}}, on=doc)
    assert not may(world.ann, "view", doc)


def test_the_clock_works_without_time_zones(world, settings):
    settings.USE_TZ = False
    docs = [Doc.objects.create(due=date(year, 1, 1)) for year in (2000, 2200)]
    allow(world.ann, {"greater_than": {"resource::due": ["context::now"]}})
    assert [may(world.ann, "view", doc) for doc in docs] == [False, True]
