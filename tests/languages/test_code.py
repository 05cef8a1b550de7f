"""Rules in Python, and the fluent check."""

from typing import Literal

import pytest
from django.contrib.auth.models import AnonymousUser, User
from django.core import checks
from django.core.exceptions import ImproperlyConfigured
from django.db.models import Q

from goiter_authz import authz
from goiter_authz._languages.code.declarations import rules_accepting
from goiter_authz.authz import Accessor, Fields, NotListable
from tests.helpers import Escalate, is_authorized
from tests.zoo.models import Doc, Draft, Memo, Report

pytestmark = pytest.mark.usefixtures("code_rules")


@pytest.fixture
def docs(world):
    return [Doc.objects.create(title=title, pages=n) for n, title in enumerate(["ann", "ann", "x"])]


def test_a_rule_is_asked_when_it_accepts_the_start_of_the_target(world, docs):
    @authz.rule(actions=["view"])
    def own(user: User, model: type[Doc], items: set[Doc]) -> bool:
        return all(item.title == user.username for item in items)

    assert is_authorized(world.ann, "read", Doc, set(docs[:2]))
    assert is_authorized(world.ann, "view", Doc, docs[:2], Fields("title"), "more")
    assert not is_authorized(world.ann, "view", Doc, set(docs))
    assert not is_authorized(world.ann, "view", Doc, set())
    assert not is_authorized(world.ann, "view", Doc)
    assert not is_authorized(world.ann, "change", Doc, set(docs[:2]))
    assert not is_authorized(AnonymousUser(), "view", Doc, set(docs[:2]))
    assert not authz.check(world.ann).target(Doc, docs[:2]).action("view", "change").is_authorized()

    @authz.rule()
    def one_is_a_set(user: User, item: Doc, *, action: object) -> bool:
        return is_authorized(user, action, Doc, {item})

    assert [world.ann.has_perm("zoo.view_doc", doc) for doc in docs] == [True, True, False]


def test_subclasses_unions_and_proxies_count(world):
    @authz.rule(actions=["view"])
    def either(user: User, item: Doc | Memo) -> bool:
        return True

    rows = [Report.objects.create(), Draft.objects.create(), Memo.objects.create(slug="a")]
    assert authz.can_each(world.ann, "view", [*rows, world.web_bill]) == [True, True, True, False]


def test_actions_and_elements_may_be_any_objects(world, docs):
    @authz.rule()
    def low(user: User, item: Doc, *, action: Escalate) -> bool:
        return action.level < 3

    @authz.rule(actions=["open"])
    def doors(user: User, door: str) -> bool:
        return door == "front"

    assert (
        is_authorized(world.ann, Escalate(), docs[0]),
        is_authorized(world.ann, Escalate(3), docs[0]),
    ) == (True, False)
    assert (
        is_authorized(world.ann, "open", "front"),
        is_authorized(world.ann, "open", "back"),
    ) == (True, False)
    assert not authz.permitted(world.ann, "view", Doc)
    with pytest.raises(authz.AccessDenied):
        authz.check(world.ann).target(docs[0]).action(Escalate(3)).require()


def test_a_deny_on_one_element_wins_over_an_allow_of_the_set(world, docs):
    @authz.rule(actions=["view"])
    def sets(user: User, model: type[Doc], items: set[Doc]) -> bool:
        return True

    authz.deny(world.ann, "view", docs[2])
    assert (is_authorized(world.ann, "view", docs[:2]), is_authorized(world.ann, "view", docs)) == (
        True,
        False,
    )


def test_a_set_is_allowed_when_each_element_is(world, docs):
    authz.grant(world.ann, "view", docs[:2])
    assert (is_authorized(world.ann, "view", docs[:2]), is_authorized(world.ann, "view", docs)) == (
        True,
        False,
    )


def test_a_code_deny_has_priority_zero_and_sees_the_stored_row(world, docs):
    @authz.rule(effect="deny")
    def not_x(user: Accessor, item: Doc) -> bool:
        return item.title == "x"

    authz.grant(world.ann, "view", Doc, scope=authz.ROOT)
    authz.grant(world.bob, "view", Doc, scope=authz.ROOT, priority=1)
    docs[2].title = "changed"
    assert authz.can_each(world.ann, "view", docs) == [True, True, False]
    assert "not_x" in str(authz.explain(world.ann, "view", docs[2]))
    assert authz.can(world.bob, "view", docs[2])
    assert not authz.can(world.ann, "view", Doc)


def test_a_rule_on_fields_covers_only_those(world, docs):
    @authz.rule(actions=["view"])
    def titles(user: User, item: Doc, fields: Fields) -> bool:
        return set(fields) <= {"title", "pages"}

    assert is_authorized(world.ann, "view", docs[0], Fields("title"))
    assert not is_authorized(world.ann, "view", docs[0], Fields("title", "price"))
    assert not authz.can(world.ann, "view", docs[0])
    assert authz.permitted_fields(world.ann, "view", docs[0]) == {"title", "pages"}


def test_a_check_that_re_enters_itself_finds_no_allow_or_raises(world, docs):
    @authz.rule(actions=["view"])
    def circular(user: User, item: Doc) -> bool:
        return authz.can(user, "view", item)

    @authz.rule(actions=["change"], effect="deny")
    def paradox(user: Accessor, item: Doc) -> bool:
        return not authz.can(user, "change", item)

    assert not authz.can(world.ann, "view", docs[0])
    with pytest.raises(RecursionError, match="deny rule"):
        authz.can(world.ann, "change", docs[0])


def test_a_query_rule_serves_the_check_and_the_list(world, docs, django_assert_max_num_queries):
    @authz.query_rule(Doc, actions=["approve"])
    def own(user: User) -> Q | None:
        return Q(title=user.username) if user.username == "ann" else None

    @authz.query_rule(Doc, actions=["approve"], effect="deny")
    def not_empty(user: Accessor) -> Q:
        return Q(pages=0) | Q(label="x")

    with django_assert_max_num_queries(4):
        assert authz.can_each(world.ann, "approve", docs) == [False, True, False]
    assert list(authz.permitted(world.ann, "zoo.approve_doc", Doc)) == [docs[1]]
    assert not authz.permitted(world.bob, "approve", Doc)
    with pytest.raises(NotListable, match="own"):
        authz.who_can("approve", docs[0])


def test_a_wrong_result_is_an_error(world, docs):
    @authz.rule(actions=["view"])
    def forgot(user: User) -> bool:
        return None

    @authz.query_rule(Doc, actions=["change"])
    def empty(user: User) -> Q:
        return Q() | Q()

    with pytest.raises(TypeError, match=r"True or False from .*forgot"):
        authz.can(world.ann, "view", docs[0])
    with pytest.raises(ValueError, match="would match every row"):
        authz.permitted(world.ann, "change", Doc)
    with pytest.raises(TypeError, match="no answer yet"):
        bool(authz.check(world.ann).action("view"))


def test_a_rule_that_could_be_slipped_past_is_refused_when_declared():
    def users_only(user: User, item: Doc) -> bool: ...
    def bare(user: Accessor, item) -> bool: ...
    def proxy(user: Accessor, item: Draft) -> bool: ...

    for function, words in (users_only, "authz.Accessor"), (bare, "annotation"), (proxy, "proxy"):
        with pytest.raises(ImproperlyConfigured, match=words):
            authz.rule(effect="deny")(function)


def test_a_rule_that_looks_at_the_object_refuses_lists_and_is_warned_of(world, docs):
    @authz.rule(actions=["view"])
    def staff(user: User, model: type[Doc]) -> bool:
        return user.username == "ann"

    assert (len(Doc.objects.for_user(world.ann)), len(Doc.objects.for_user(world.bob))) == (3, 0)
    assert checks.run_checks(tags=["goiter_authz"]) == []

    @authz.rule(actions=["view"])
    def peeks(user: User, item: Doc) -> bool:
        return True

    with pytest.raises(NotListable, match="peeks"):
        Doc.objects.for_user(world.bob)
    assert {each.id for each in checks.run_checks(tags=["goiter_authz"])} == {"goiter_authz.W002"}


def test_matching_is_worked_out_once_for_each_shape(world, docs):
    @authz.rule()
    def nothing(user: User, item: Doc) -> bool:
        return False

    authz.can(world.ann, "view", docs[0])
    misses = rules_accepting.cache_info().misses
    authz.can(world.bob, "view", docs[1])
    assert rules_accepting.cache_info().misses == misses


def test_a_set_does_not_escape_a_deny_by_taking_in_another_model(world, docs):
    @authz.rule(effect="deny")
    def one_at_a_time(user: Accessor, model: type[Doc], items: set[Doc]) -> bool:
        return len(items) > 1

    authz.grant(world.ann, "view", authz.EVERYTHING, scope=authz.ROOT)
    assert is_authorized(world.ann, "view", {docs[0], world.web_bill})
    assert not is_authorized(world.ann, "view", {docs[0], Report.objects.create()})
    assert not is_authorized(world.ann, "view", {*docs, world.web_bill})


def test_nothing_late_in_a_target_list_is_overlooked(world, docs):
    authz.grant(world.ann, "view", docs[0], fields=["title"])
    assert not is_authorized(world.ann, "view", docs[0], Fields("title"), Fields("price"))
    with pytest.raises(TypeError, match="as a set"):
        is_authorized(world.ann, "view", docs[0], docs[1])


def test_a_list_that_re_enters_itself_finds_no_allow(world, docs):
    @authz.query_rule(Doc, actions=["view"])
    def namesakes(user: User) -> Q:
        return Q(title__in=list(Doc.objects.for_user(user).values_list("title", flat=True)))

    authz.grant(world.ann, "view", docs[0])
    assert set(Doc.objects.for_user(world.ann)) == set(docs[:2])
    assert authz.can_each(world.ann, "view", docs) == [True, True, False]


def test_words_cannot_be_matched_by_annotation():
    def rule(user: Accessor, *, action: Literal["destroy"]) -> bool: ...

    with pytest.raises(ImproperlyConfigured, match="actions="):
        authz.rule(effect="deny")(rule)
