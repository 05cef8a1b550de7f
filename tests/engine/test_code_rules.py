"""Which questions a code rule reaches: fields, whole models, other objects, and no target."""

import pytest
from django.contrib.auth.models import User
from django.db import connection
from django.db.models import Q
from django.test.utils import CaptureQueriesContext

from goiter_authz import authz
from goiter_authz._core.model_config import get_model_config
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._engine.checks import evaluate as check
from goiter_authz._guards import relation_choices as choices
from goiter_authz.authz import ANY_FIELD, ROOT, Accessor, Fields, NotListable
from tests.helpers import Escalate, is_authorized
from tests.zoo.models import Doc, Tag, Team

pytestmark = pytest.mark.usefixtures("code_rules")


@pytest.fixture
def doc(world):
    return Doc.objects.create(title="plan", team=Team.objects.create())


def test_code_alone_decides_an_unregistered_model(world, caplog):
    tags = [Tag.objects.create(name=name) for name in ("open", "shut")]
    assert not authz.permitted(world.ann, "read", Tag) and not authz.who_can("read", tags[0])
    assert caplog.text.count("not registered") == 1

    @authz.rule(actions=["view"])
    def anns(user: User, model: type[Tag]) -> bool:
        return user == world.ann

    assert authz.can(world.ann, "read", Tag) and not authz.can(world.bob, "read", Tag)
    assert [len(authz.permitted(each, "read", Tag)) for each in (world.ann, world.bob)] == [2, 0]
    assert caplog.text.count("not registered") == 2
    for target in (Tag, tags[0]):
        with pytest.raises(NotListable, match="anns"):
            authz.who_can("read", target)

    @authz.rule(actions=["view"], effect="deny")
    def shut(user: Accessor, tag: Tag) -> bool:
        return tag.name == "shut"

    assert authz.can_each(world.ann, "read", tags) == [True, False]
    assert is_authorized(world.ann, "read", tags[0]) and not is_authorized(
        world.ann, "read", tags[1]
    )
    assert not authz.can(world.ann, "read", Tag)
    with pytest.raises(NotListable, match="shut"):
        authz.permitted(world.ann, "read", Tag)


def test_a_star_in_code_leaves_out_what_must_be_named(world, doc):
    @authz.rule(actions=["*"])
    def all_of_it(user: User) -> bool:
        return True

    assert authz.can(world.ann, "shred", doc) and is_authorized(world.ann, "read", "a door")
    assert not (
        authz.can(world.ann, "manage_access", doc) or authz.can(world.ann, "contracts.cancel")
    )

    @authz.rule(actions=["contracts.cancel"])
    def named(user: User) -> bool:
        return True

    assert authz.can(world.ann, "contracts.cancel")
    with pytest.raises(NotListable, match="named"):
        authz.who_can("contracts.cancel", None)

    @authz.rule(actions=["*"], effect="deny")
    def none_of_it(user: Accessor) -> bool:
        return True

    assert not authz.can(world.ann, "contracts.cancel")


def test_a_deny_of_a_low_priority_still_beats_an_allow_of_the_set(world, doc):
    @authz.rule(actions=["view"])
    def no_model(user: User, model: type[Doc]) -> bool:
        return False

    @authz.rule(actions=["view"])
    def sets(user: User, model: type[Doc], items: set[Doc]) -> bool:
        return True

    authz.deny(world.ann, "view", doc, priority=-1000)
    assert is_authorized(world.bob, "view", {doc}) and not is_authorized(world.ann, "view", {doc})


def test_fields_are_asked_together_and_then_one_by_one(world, doc):
    @authz.rule(actions=["view"])
    def singly(user: User, item: Doc, fields: Fields) -> bool:
        return list(fields) in (["title"], ["pages"])

    @authz.rule(actions=["change"])
    def together(user: User, item: Doc, fields: Fields) -> bool:
        return set(fields) == {"title", "pages"}

    for word in ("view", "change"):
        assert authz.can(world.ann, word, doc, fields=["title", "pages"])
        assert not authz.can(world.ann, word, doc, fields=["title", "price"])
        assert not authz.can(world.ann, word, doc, fields=["price"])
    assert not authz.can(world.ann, "change", doc, fields=ANY_FIELD)


def test_a_deny_on_a_field_defeats_a_check_that_names_none(world, doc):
    @authz.rule()
    def no_field(user: User, item: Doc, fields: Fields) -> bool:
        return False

    @authz.rule()
    def everything(user: User, item: Doc) -> bool:
        return True

    @authz.rule(effect="deny")
    def no_price(user: Accessor, item: Doc, fields: Fields) -> bool:
        return "price" in fields and user == world.ann

    assert (authz.can(world.ann, "view", doc), authz.can(world.bob, "view", doc)) == (False, True)
    assert authz.can(world.ann, "delete", doc)
    hidden = authz.permitted_fields(world.bob, "view", doc) - authz.permitted_fields(
        world.ann, "view", doc
    )
    assert hidden == {"price"}


def test_what_follows_the_fields_reaches_the_rule(world, doc):
    @authz.rule(actions=["view"])
    def in_print(user: User, item: Doc, fields: Fields, medium: str) -> bool:
        return medium == "print"

    @authz.rule(actions=["send"])
    def by_post(user: User, item: Doc, medium: str) -> bool:
        return medium == "post"

    assert [
        is_authorized(world.ann, "view", doc, Fields("title"), m) for m in ("print", "web")
    ] == [1, 0]
    assert [is_authorized(world.ann, "send", doc, medium) for medium in ("post", "web")] == [
        True,
        False,
    ]


def test_an_unregistered_object_may_stand_anywhere_in_a_target(world, doc):
    @authz.rule(actions=["tag"])
    def on_docs(user: User, item: Doc, tag: Tag) -> bool:
        return tag.name == "open"

    @authz.rule(actions=["paint"])
    def in_colour(user: User, tag: Tag, colour: str) -> bool:
        return colour == "red"

    @authz.rule(actions=["view"])
    def names(user: User, tag: Tag, fields: Fields) -> bool:
        return list(fields) == ["name"]

    tag = Tag.objects.create(name="open")
    assert [authz.can(world.ann, "view", tag, fields=[f]) for f in ("name", "id")] == [True, False]
    assert is_authorized(world.ann, "tag", doc, tag)
    assert [is_authorized(world.ann, "paint", tag, colour) for colour in ("red", "blue")] == [
        True,
        False,
    ]


def test_a_new_instance_is_given_to_a_rule_as_it_is(world, doc):
    @authz.rule(actions=["add"])
    def plans(user: User, item: Doc) -> bool:
        return item.title == "plan"

    assert authz.can_each(world.ann, "add", [Doc(title="plan"), Doc(title="plot")]) == [True, False]
    doc.title = "plot"  # as in a move, which is judged by what the row is going to be
    assert not check.is_allowed_as_new(
        AccessorContext(world.ann), "add", get_model_config(Doc), doc, None, ()
    )


def test_a_rule_on_rows_never_allows_a_whole_model_but_may_offer_its_scopes(world, doc):
    @authz.rule(actions=["view", "add"])
    def some(user: User, item: Doc) -> bool:
        return True

    assert not (
        authz.can(world.ann, "view", Doc) or authz.permitted(world.ann, "zoo.view_doc", Team)
    )
    assert not authz.who_can("view", Doc)
    assert authz.can_any(world.ann, "view", Doc)
    assert list(
        choices.offered_choices(AccessorContext(world.ann), Team.objects.all(), Doc, "team")
    ) == [doc.team]


@pytest.mark.parametrize(("effect", "target"), [("deny", Doc), ("allow", type[Doc])])
def test_who_can_refuses_a_whole_model_that_code_bears_on(world, effect, target):
    @authz.rule(actions=["view"], effect=effect)
    def bearing(user: Accessor, thing: target) -> bool:
        return True

    with pytest.raises(NotListable, match="bearing"):
        authz.who_can("view", Doc)


def test_a_query_deny_applies_wherever_sql_cannot_clear_the_target(world, doc):
    @authz.query_rule(Doc, effect="deny")
    def plots(user: Accessor) -> Q | None:
        return Q(title="plot") if user == world.ann else None

    authz.grant(authz.AUTHENTICATED, "*", Doc, scope=ROOT)
    for person, expected in (world.ann, False), (world.bob, True):
        assert authz.can(person, "view", doc)
        assert authz.can(person, "add", Doc()) == authz.can(person, "view", Doc) == expected


def test_a_query_is_remembered_for_each_action_until_any_table_is_written(world, doc):
    @authz.query_rule(Doc)
    def tagged(user: User, *, action: object) -> Q | None:
        if isinstance(action, Escalate):
            return Q(title="plan") if action.level == 1 else None
        return Q(title="plan" if Tag.objects.filter(name=action).exists() else "plot")

    def answers(word):
        return authz.can(world.ann, word, doc), bool(authz.permitted(world.ann, word, Doc))

    with authz.cached():
        assert not authz.permitted(world.ann, "view", Doc)
        Tag.objects.create(name="view")
        assert (answers("view"), answers("change")) == ((True, True), (False, False))
        assert is_authorized(world.ann, Escalate(1), doc) and not is_authorized(
            world.ann, Escalate(2), doc
        )


def test_after_prefetch_code_rules_make_no_query(world, doc):
    @authz.rule(actions=["view"])
    def plans(user: User, item: Doc) -> bool:
        return item.title == "plan"

    @authz.query_rule(Doc, actions=["change"])
    def plots(user: User) -> Q:
        return Q(title="plot")

    docs = [doc, Doc.objects.create(title="plot")]
    with authz.cached():
        authz.prefetch(world.ann, docs)
        with CaptureQueriesContext(connection) as made:
            found = [
                authz.can(world.ann, word, each) for word in ("view", "change") for each in docs
            ]
    assert (found, len(made)) == ([True, False, False, True], 0)


def test_a_deny_binds_every_spelling_of_its_action_and_only_where_it_says_so(world, doc):
    @authz.rule(actions=["view"], effect="deny")
    def not_ann(user: Accessor, model: type[Doc]) -> bool:
        return user == world.ann

    authz.grant(authz.AUTHENTICATED, "view", Doc, scope=ROOT)
    for action in ("view", "read", "zoo.view_doc"):
        for target in (doc, Doc):
            assert authz.can(world.bob, action, target) and not authz.can(world.ann, action, target)


def test_a_query_rule_must_give_a_query(world, doc):
    @authz.query_rule(Doc)
    def plain(user: User) -> Q:
        return True

    with pytest.raises(TypeError, match="a Q or None"):
        authz.can(world.ann, "view", doc)


def test_two_rows_cost_what_many_do(world, doc):
    @authz.rule(actions=["view"])
    def other(user: User, item: Doc) -> bool:
        return False

    @authz.query_rule(Doc)
    def plans(user: User) -> Q:
        return Q(title="plan")

    def queries(count):
        rows = [Tag.objects.create(), *(Doc.objects.create(title="plan") for _ in range(count))]
        with CaptureQueriesContext(connection) as made:
            assert authz.can_each(world.ann, "shred", rows) == [False] + [True] * count
            assert all(authz.can_each(world.ann, "shred", rows[1:]))
        return len(made)

    queries(1)  # Django reads content types once
    assert queries(2) == queries(9)
