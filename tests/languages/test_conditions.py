"""What the random worlds do not reach: bad conditions, attributes, and rules that went stale."""

from decimal import Decimal

import pytest
from django.contrib.auth import get_user_model
from django.core.management import CommandError

from goiter_authz import authz
from goiter_authz.authz import AUTHENTICATED, ROOT, NotListable, PolicyError
from goiter_authz.models import RoleAccess
from goiter_authz.models._references import unfiltered
from tests.helpers import manage, may
from tests.zoo.models import Doc, Tag


def when(operator, path, *values, write=authz.grant, action="view"):
    return write(AUTHENTICATED, action, Doc, scope=ROOT, conditions=[{operator: {path: values}}])


@pytest.mark.parametrize(
    ("condition", "words"),
    [
        (("equals", "resource::title", "a"), "Did you mean 'equal'"),
        (("equal", "resource::titel", "a"), "Did you mean 'title'"),
        (("not_equal", "resource::title", "usr::username"), "is not a path"),
        (("not_equal", "resource::title", "user:username"), "is not a path"),
        (("not_equal", "resource::title", "user.username"), "is not a path"),
        (("equal", "title", "a"), "is not a path"),
        (("equal", "user::password", "a"), "may not read a password"),
        (("equal", "resource::author::password", "a"), "may not read a password"),
        (("exists", "resource::delete", True), "attributes= does not list"),
        (("equal", "resource::pages", "many"), "is not a number"),
        (("equal", "resource::pages", 1.5), "not a whole number"),
        (("equal", "resource::pages", True), "is not a number"),
        (("equal", "resource::due", "03/02/2001"), "is not a date"),
        (("equal", "resource::label", None), "use 'exists'"),
        (("equal", "resource::pages", "user::username"), "is a number, but"),
        (("less_than", "resource::title", "b"), "have an order"),
        (("exists", "resource::title", True, False), "[true] or [false]"),
        (("exists", "resource::shelf" + "::parent" * 8, True), "at most 8 steps"),
    ],
)
def test_a_condition_that_does_not_fit_is_refused(db, condition, words):
    with pytest.raises(PolicyError) as error:
        when(*condition)
    assert words in str(error.value)
    assert not RoleAccess.objects.exists()


def test_text_that_looks_like_a_path_can_be_a_literal(world):
    when("equal", "resource::title", {"literal": "user::username"})
    assert may(world.ann, "view", Doc.objects.create(title="user::username"))
    assert not may(world.ann, "view", Doc.objects.create(title="ann"))


def test_a_stored_row_is_judged_by_its_stored_values_and_a_new_one_by_its_own(world):
    when("equal", "resource::title", "open", action=["view", "add"])
    doc = Doc.objects.create(title="shut")
    doc.title = "open"
    assert not may(world.ann, "view", doc)
    assert authz.can(world.ann, "add", Doc(title="open"))
    assert not authz.can(world.ann, "add", Doc(title="shut"))


def test_a_condition_on_the_object_never_answers_for_the_whole_model(world):
    when("equal", "resource::title", "open")
    assert not authz.can(world.ann, "view", Doc)
    assert authz.can_any(world.ann, "view", Doc)
    when("equal", "user::username", "ann")
    assert (authz.can(world.ann, "view", Doc), authz.can(world.bob, "view", Doc)) == (True, False)
    when("equal", "resource::title", "shut", write=authz.deny)
    assert not authz.can(world.ann, "view", Doc)


def test_an_attribute_of_the_object_is_checked_but_not_listed(world):
    (rule,) = when("equal", "resource::is_long", True)
    long, short = Doc.objects.create(pages=101), Doc.objects.create(pages=1)
    assert authz.can_each(world.ann, "view", [long, short]) == [True, False]
    assert world.ann in authz.who_can("view", long)
    with pytest.raises(NotListable, match=f"resource::is_long in stored rule {rule.pk}"):
        authz.permitted(world.ann, "view", Doc)
    assert not authz.permitted(world.ann, "change", Doc)


def test_an_attribute_of_the_user_is_listed_but_not_reversed(world, registrations):
    authz.register(get_user_model(), attributes=["get_username"])
    when("equal", "resource::title", "user::get_username")
    mine, _ = Doc.objects.create(title="ann"), Doc.objects.create(title="bob")
    assert list(authz.permitted(world.ann, "view", Doc)) == [mine]
    with pytest.raises(NotListable, match="user::get_username"):
        authz.who_can("view", mine)


def test_an_attribute_that_raises_is_not_taken_for_a_no(world, monkeypatch):
    authz.grant(world.ann, "view", Doc, scope=ROOT)
    when("equal", "resource::is_long", True, write=authz.deny)
    monkeypatch.setattr(Doc, "is_long", property(lambda self: 1 / 0))
    with pytest.raises(ZeroDivisionError):
        authz.can(world.ann, "view", Doc.objects.create())


@pytest.mark.parametrize("stale", [[{"equal": {"resource::gone": [1]}}], {"a": 1}, "x", [[]]])
def test_a_rule_that_no_longer_fits_denies_but_does_not_allow(world, caplog, stale):
    doc = Doc.objects.create(title="a")
    (allow,) = when("equal", "resource::title", "a")
    authz.grant(world.ann, "change", doc)
    (deny,) = when("equal", "resource::title", "b", write=authz.deny, action="change")
    assert (may(world.ann, "view", doc), may(world.ann, "change", doc)) == (True, True)
    unfiltered(RoleAccess).filter(pk__in=[allow.pk, deny.pk]).update(conditions=stale)
    assert (may(world.ann, "view", doc), may(world.ann, "change", doc)) == (False, False)
    assert f"stored rule {deny.pk}" in caplog.text
    with pytest.raises(CommandError, match=rf"stored rule {allow.pk} \(allow\)"):
        manage("check")


def test_conditions_cost_no_query_a_row(world, django_assert_max_num_queries):
    when("equal", "resource::tags::name", "user::username")
    when("less_than", "resource::pages", 5)
    when("equal", "resource::is_long", True, write=authz.deny)
    docs = [Doc.objects.create(pages=n) for n in range(40)]
    docs[9].tags.add(Tag.objects.create(name="ann"))
    with django_assert_max_num_queries(6):
        assert sum(authz.can_each(world.ann, "view", docs)) == 6


def test_a_change_to_what_a_condition_reads_is_seen_within_the_request(world):
    when("equal", "resource::tags::name", "open")
    doc = Doc.objects.create()
    doc.tags.add(Tag.objects.create(name="open"))
    with authz.cached():
        assert authz.can(world.ann, "view", doc)
        Tag.objects.update(name="shut")
        assert not authz.can(world.ann, "view", doc)


def test_no_fields_means_all_fields(world):
    doc = Doc.objects.create()
    authz.grant(world.ann, "*", doc, fields=["title", "author_id"])
    assert not may(world.ann, "view", doc)
    assert not may(world.ann, "delete", doc)
    assert authz.permitted_fields(world.ann, "view", doc) == {"title", "author"}
    authz.grant(world.bob, "*", doc)
    authz.deny(world.bob, "*", doc, fields=["price"])
    assert (may(world.bob, "view", doc), may(world.bob, "delete", doc)) == (False, True)
    assert authz.can(world.bob, "view", doc, fields=authz.ANY_FIELD)
    with pytest.raises(ValueError, match="Did you mean 'price'"):
        authz.can(world.bob, "view", doc, fields=["prise"])
    with pytest.raises(PolicyError, match="only view, add and change"):
        authz.grant(world.ann, "delete", doc, fields=["title"])


def test_a_rule_whose_field_is_gone_denies_every_field_and_allows_none(world):
    doc = Doc.objects.create()
    authz.grant(world.ann, "*", doc)
    authz.deny(world.ann, "*", doc, fields=["price"])
    authz.grant(world.bob, "view", doc, fields=["price"])
    unfiltered(RoleAccess).exclude(fields=[]).update(fields=["cost", "title"])
    for person in (world.ann, world.bob):
        assert authz.permitted_fields(person, "view", doc) == set()
        assert not authz.permitted(person, "view", Doc, fields=authz.ANY_FIELD)
    assert may(world.ann, "delete", doc)


def test_a_decimal_counts_as_the_database_rounds_it(world):
    when("less_or_equal", "resource::price", 10, action=["view", "add"])
    assert not authz.can(world.ann, "add", Doc(price=Decimal("10.005")))
    assert may(world.ann, "view", Doc.objects.create(price=Decimal("10.001")))
    assert not may(world.ann, "view", Doc.objects.create(price=Decimal("10.009")))


def test_an_attribute_that_is_a_date_is_compared_with_today(world, monkeypatch):
    monkeypatch.setattr(Doc, "is_long", property(lambda self: self.due))
    when("less_than", "resource::is_long", "context::now")
    docs = [Doc.objects.create(due=due) for due in ("2000-01-01", "2999-01-01", None)]
    assert authz.can_each(world.ann, "view", docs) == [True, False, False]
