"""A deny on a multi-table child holds whichever of its models the row is checked as."""

import pytest
from django.db import connection
from django.db.models import Q
from django.test.utils import CaptureQueriesContext

from goiter_authz import authz
from goiter_authz._core import registry
from goiter_authz._core.model_config import require_model_config
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._engine.checks.evaluate import is_allowed_as_new
from goiter_authz.authz import EVERYTHING, ROOT, NotListable
from goiter_authz.models import Group
from tests.helpers import is_authorized, may, refused
from tests.office import models as office
from tests.zoo.models import Contract, Doc, Org, Report, Shelf, Team


@pytest.fixture
def docs(world):
    """A plain doc and two reports, all held as docs. Ann and Bob may do anything to docs."""
    world.team = Team.objects.create()
    world.plain = Doc.objects.create(team=world.team)
    reports = [Report.objects.create(team=world.team, quarter=number) for number in (1, 2)]
    world.first, world.second = (Doc.objects.get(pk=report.pk) for report in reports)
    authz.grant(authz.AUTHENTICATED, "*", Doc, scope=ROOT)
    return world


def viewable(user, docs):
    return [may(user, "view", doc) for doc in (docs.plain, docs.first, docs.second)]


def make_a_contract_too(doc, org=None):
    Contract(doc_ptr_id=doc.pk, org=org).save_base(raw=True)
    return Report.objects.get(pk=doc.pk)


def test_a_polymorphic_list_leaves_out_the_denied_child(world):
    team = office.Team.objects.create(account=world.acme)
    bill = office.Bill.objects.create(team=team)
    secret = office.SecretBill.objects.create(team=team)
    authz.grant(authz.AUTHENTICATED, "*", office.Bill, scope=world.acme)
    authz.deny(world.ann, "*", office.SecretBill, scope=world.acme)
    assert list(authz.permitted(world.ann, "view", office.Bill)) == [bill]
    assert set(authz.permitted(world.bob, "view", office.Bill)) == {bill, secret}

    as_parent = office.Bill.objects.non_polymorphic().get(pk=secret.pk)
    assert "secret bill" in str(authz.explain(world.ann, "delete", as_parent).rule).lower()
    with pytest.raises(authz.AccessDenied), authz.acting_as(world.ann):
        office.Bill.objects.non_polymorphic().filter(pk=secret.pk).delete()
    with authz.acting_as(world.bob):
        office.Bill.objects.non_polymorphic().filter(pk=secret.pk).delete()


@pytest.mark.parametrize(
    ("action", "target"),
    [("view", Report), ("zoo.view_report", EVERYTHING), ("zoo.view_report", Doc)],
)
def test_a_deny_reaches_the_parent_by_its_target_or_its_action(docs, action, target):
    authz.deny(docs.ann, action, target, scope=ROOT)
    assert viewable(docs.ann, docs) == [True, False, False]
    assert viewable(docs.bob, docs) == [True, True, True]
    assert may(docs.ann, "change", docs.first)


def test_a_deny_on_one_object_may_name_the_childs_permission(docs):
    authz.deny(docs.ann, "zoo.view_report", Report.objects.get(pk=docs.first.pk), scope=ROOT)
    assert viewable(docs.ann, docs) == [True, False, True]


def test_conditions_read_the_childs_columns_from_either_store(docs, use_policy):
    first_quarter = [{"equal": {"resource::quarter": [1]}}]
    deny = {"resource": "zoo.Report", "effect": "deny", "conditions": first_quarter}
    allow = {"resource": "zoo.Doc", "effect": "allow"}
    use_policy([{"action": ["view"], **rule} for rule in (allow, deny)])
    assert viewable(docs.ann, docs) == [True, False, True]


def test_a_deny_on_the_childs_fields_hides_only_those(docs):
    authz.deny(docs.ann, "view", Report, scope=ROOT, fields=["quarter", "title"])
    assert viewable(docs.ann, docs) == [True, False, False]
    every_field = authz.permitted_fields(docs.ann, "view", docs.plain)
    assert every_field - authz.permitted_fields(docs.ann, "view", docs.first) == {"title"}
    assert list(authz.permitted(docs.ann, "view", Doc, fields=["title"])) == [docs.plain]
    assert authz.permitted(docs.ann, "view", Doc, fields=authz.ANY_FIELD).count() == 3


def test_precedence_holds_and_an_allow_on_the_child_stays_there(docs):
    authz.deny(docs.ann, "view", Report, scope=ROOT)
    authz.grant(docs.ann, "view", docs.first, scope=ROOT, priority=1)
    assert viewable(docs.ann, docs) == [True, True, False]
    authz.grant(docs.ann, "manage_access", Report, scope=ROOT)
    assert not may(docs.ann, "manage_access", docs.first)


def test_a_query_rule_on_the_child_denies(docs, code_rules):
    @authz.query_rule(Report, actions=["view"], effect="deny")
    def first_quarter(user: authz.Accessor) -> Q | None:
        return Q(quarter=1) if user == docs.ann else None

    assert authz.can_each(docs.ann, "view", [docs.first, docs.second]) == [False, True]
    assert set(authz.permitted(docs.ann, "view", Doc)) == {docs.plain, docs.second}
    assert authz.permitted(docs.bob, "view", Doc).count() == 3
    assert [authz.can(user, "view", Doc) for user in (docs.ann, docs.bob)] == [False, True]
    with pytest.raises(NotListable):
        authz.who_can("view", docs.first)
    assert docs.ann in authz.who_can("view", docs.plain)


def test_a_function_on_the_child_denies_and_is_given_the_child(docs, code_rules):
    @authz.rule(actions=["view"], effect="deny")
    def first_quarter(user: authz.Accessor, report: Report) -> bool:
        return report.quarter == 1

    rows = [docs.plain, docs.first, docs.second]
    assert [authz.can(docs.ann, "view", row) for row in rows] == [True, False, True]
    assert not authz.check(docs.ann).target(rows).action("view").is_authorized()
    assert not authz.can(docs.ann, "view", Doc)
    with pytest.raises(NotListable):
        authz.permitted(docs.ann, "view", Doc)
    assert not authz.permitted(docs.ann, "view", Contract)  # no contract is a report


def test_a_function_on_a_set_of_children_is_given_those_among_the_parents(docs, code_rules):
    @authz.rule(actions=["view"], effect="deny")
    def one_report_at_a_time(user: authz.Accessor, reports: set[Report]) -> bool:
        return len({report.quarter for report in reports}) > 1

    @authz.rule(actions=["view"], effect="deny")
    def never_a_single_doc(user: authz.Accessor, rows: set[Doc]) -> bool:
        return len(rows) == 1

    assert is_authorized(docs.ann, "view", [docs.plain, docs.first])
    assert not is_authorized(docs.ann, "view", [docs.plain, docs.first, docs.second])
    assert is_authorized(docs.ann, "change", [docs.plain, docs.first, docs.second])


def test_a_deny_on_a_group_may_name_the_childs_permission(docs):
    group = Group.objects.create(name="sealed")
    group.add(docs.plain, docs.first)
    authz.deny(docs.ann, "zoo.view_report", group, scope=ROOT)
    assert viewable(docs.ann, docs) == [True, False, True]
    assert viewable(docs.bob, docs) == [True, True, True]


def test_a_deny_in_a_scope_that_only_the_child_has(docs):
    north = Org.objects.create(code="north")
    inside, outside = (Contract.objects.create(org=org) for org in (north, None))
    authz.deny(docs.ann, "view", Contract, scope=north)
    inside, outside = (Doc.objects.get(pk=row.pk) for row in (inside, outside))
    assert not may(docs.ann, "view", inside) and may(docs.bob, "view", inside)
    assert may(docs.ann, "view", outside)


def test_can_any_does_not_count_a_denied_child(world):
    report = Report.objects.create()
    for user in (world.ann, world.bob):
        authz.grant(user, "view", report, scope=ROOT)
    authz.deny(world.ann, "view", Report, scope=ROOT)
    assert not authz.can_any(world.ann, "view", Doc) and authz.can_any(world.bob, "view", Doc)
    authz.grant(world.ann, "view", Doc, scope=ROOT)
    assert authz.can_any(world.ann, "view", Doc)  # a plain doc may yet be added


def test_nobody_delegates_on_the_parent_what_the_child_denies_them(docs):
    for user in (docs.ann, docs.bob):
        authz.grant(user, "manage_access", EVERYTHING, scope=docs.team)
    authz.deny(docs.ann, "approve", Report, scope=ROOT)
    crew = Group.objects.create(name="crew", scope=docs.team)
    for action in ("approve", "*"):
        for target in (Doc, docs.first):
            with refused():
                authz.grant(crew, action, target, scope=docs.team, by=docs.ann)
            assert authz.grant(crew, action, target, scope=docs.team, by=docs.bob)


def test_a_whole_model_is_refused_where_a_deny_on_a_child_could_reach(docs):
    other_team = Team.objects.create()
    authz.deny(docs.ann, "*", Report, scope=docs.team)
    assert not authz.can(docs.ann, "view", Doc) and authz.can(docs.bob, "view", Doc)
    teams = (docs.team, other_team)
    assert [may(docs.ann, "zoo.view_doc", team) for team in teams] == [False, True]
    assert may(docs.ann, "zoo.add_doc", docs.team)
    assert authz.can(docs.ann, "add", Doc(team=docs.team))


def test_a_row_does_not_move_as_its_parent_to_where_the_child_may_not_be_added(docs):
    authz.deny(docs.ann, "add", Report, scope=docs.team)
    context, config = AccessorContext(docs.ann), require_model_config(Doc)
    assert is_allowed_as_new(context, "add", config, docs.plain, None, ())
    assert not is_allowed_as_new(context, "add", config, docs.first, None, ())


def test_a_deny_on_a_sibling_reaches_only_the_rows_that_are_both(docs):
    authz.deny(docs.ann, "view", Contract, scope=ROOT)
    assert authz.can(docs.ann, "view", Report)
    both = make_a_contract_too(docs.first)
    assert not may(docs.ann, "view", both) and may(docs.bob, "view", both)
    assert may(docs.ann, "view", Report.objects.get(pk=docs.second.pk))
    assert not authz.can(docs.ann, "view", Report)


def test_a_scope_that_a_sibling_adds_counts(docs):
    org = Org.objects.create(code="north")
    both = make_a_contract_too(docs.first, org)
    authz.deny(docs.ann, "view", EVERYTHING, scope=org)
    assert not may(docs.ann, "view", both) and may(docs.bob, "view", both)
    assert list(Report.objects.in_scope(org)) == [both]


def test_a_siblings_scope_that_could_make_a_ring_still_carries_denies(
    docs, registrations, monkeypatch
):
    org = Org.objects.create(code="north")
    both = make_a_contract_too(docs.first, org)
    authz.deny(docs.ann, "view", EVERYTHING, scope=org)
    # As though orgs lay in reports.
    monkeypatch.setattr("goiter_authz._core.model_config._base_models_above", lambda _: {Doc})
    registry.notify_registry_changed()
    assert not Report.objects.in_scope(org)
    assert not may(docs.ann, "view", both) and may(docs.bob, "view", both)


def count_queries(ask):
    with CaptureQueriesContext(connection) as queries:
        ask()
    return len(queries)


def test_the_queries_do_not_grow_with_the_rows_and_other_models_pay_nothing(docs):
    authz.deny(
        docs.ann, "view", Report, scope=ROOT, conditions=[{"equal": {"resource::quarter": [1]}}]
    )
    for _ in range(5):
        Report.objects.create()
    rows = list(Doc.objects.order_by("pk"))
    few = count_queries(lambda: authz.can_each(docs.ann, "view", rows[:2]))
    assert count_queries(lambda: authz.can_each(docs.ann, "view", rows)) == few
    with authz.cached():
        authz.prefetch(docs.ann, rows)
        assert count_queries(lambda: [authz.can(docs.ann, "view", row) for row in rows]) == 0
    shelf = Shelf.objects.create()
    assert count_queries(lambda: authz.can(docs.ann, "view", shelf)) == 2
