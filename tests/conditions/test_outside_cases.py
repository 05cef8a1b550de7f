"""Policies that OpenFGA and Cedar published, stated as data and held to their answers."""

import json
from datetime import datetime, timedelta
from datetime import timezone as fixed_zone

import pytest
from django.utils import timezone

from goiter_authz import authz
from goiter_authz.authz import ANYONE, AUTHENTICATED, EVERYTHING, ROOT
from goiter_authz.models import Group
from tests.helpers import may, outside_cases
from tests.plans.models import Feature, Plan, Subscription


def allow(accessor, action, on, *conditions):
    authz.grant(accessor, action, on, scope=ROOT, conditions=conditions)


def deny(accessor, action, on, *conditions):
    authz.deny(accessor, action, on, scope=ROOT, conditions=conditions)


def group_of(name, users):
    group = Group.objects.create(name=name)
    group.add(*users)
    return group


def ip_based_access(facts, users):
    """A plan stands for an organization, and a feature for a document."""
    authz.register_context("ip", "address")
    organizations = {}
    for name, details in facts["organizations"].items():
        organizations[name] = Plan.objects.create(name=name, network=details["network"])
        for member in details["members"]:
            Subscription.objects.create(plan=organizations[name], user=users[member])
    for name, details in facts["documents"].items():
        document = Feature.objects.create(
            name=f"document:{name}", plan=organizations[details["organization"]]
        )
        allow(
            group_of(f"viewers of {name}", [users[viewer] for viewer in details["viewers"]]),
            "view",
            document,
            {"equal": {"resource::plan::subscriptions::user": ["user"]}},
            {"in_network": {"context::ip": ["resource::plan::network"]}},
        )


def advanced_entitlements(facts, users):
    """Each plan keeps its limits and its plain features in JSON."""
    plans = {
        name: Plan.objects.create(name=f"plan:{name}", data=details)
        for name, details in facts["plans"].items()
    }
    for name, plan in facts["plan_of"].items():
        Subscription.objects.create(plan=plans[plan], user=users[name])
    metered = {name for plan in plans.values() for name in plan.data["limits"]}
    plain = {name for plan in plans.values() for name in plan.data["features"]}
    features = {name: Feature.objects.create(name=name) for name in metered | plain}

    own_plan = "user::subscriptions::plan"
    allow(AUTHENTICATED, "subscriber", Plan, {"equal": {"resource": [own_plan]}})
    included = {"equal": {"resource::name": [f"{own_plan}::data::features"]}}
    allow(AUTHENTICATED, "use", Feature, included)
    for name in metered:
        authz.register_context(name, "number")
        within_limit = {
            "less_or_equal": {f"context::{name}": [f"{own_plan}::data::limits::{name}"]}
        }
        allow(AUTHENTICATED, "use", features[name], within_limit)


def groups_resource_attributes(facts, users):
    authz.register_context("status", "text")
    Feature.objects.create(name="document:1")
    for name, details in facts["groups"].items():
        group = group_of(name, [users[member] for member in details["members"]])
        allow(group, "view", Feature, {"equal": {"context::status": details["statuses"]}})


def document_cloud(facts, users):
    """A plan stands for the drive, and a feature for a document, with its details in JSON."""
    authz.register_context("authenticated", "bool")
    drive = Plan.objects.create(name="drive")
    for name, user in users.items():
        blocked = facts["blocked"].get(name, [])
        Subscription.objects.create(plan=drive, user=user, data={"blocked": blocked})
    for name, details in facts["documents"].items():
        Feature.objects.create(name=name, plan=drive, data=details)

    owner = "resource::data::owner"
    allow(ANYONE, "add", Feature)
    allow(AUTHENTICATED, "view", Feature, {"equal": {owner: ["user::username"]}})
    viewer = {"resource::data::viewers": ["user::username"], "resource::data::private": [False]}
    allow(AUTHENTICATED, "view", Feature, {"equal": viewer})
    deny(ANYONE, "view", Feature, {"equal": {owner: ["user::subscriptions::data::blocked"]}})
    owner_blocks = {"item::user::username": [owner], "item::data::blocked": ["user::username"]}
    accounts = "resource::plan::subscriptions"
    deny(
        ANYONE, "view", Feature, {"any": {"path": accounts, "conditions": {"equal": owner_blocks}}}
    )
    deny(ANYONE, "*", EVERYTHING, {"equal": {"context::authenticated": [False]}})


def streaming_service(facts, users):
    """A feature stands for a title."""
    subscribers, free, premium, children = (
        group_of(word, [users[name] for name, kind in facts["users"].items() if word in kind])
        for word in ("subscriber", "free", "premium", "child")
    )
    for name, labels in facts["movies"].items():
        Feature.objects.create(name=name, data={"labels": ["movie", *labels]})
    for name, details in facts["shows"].items():
        labels = ["show", "early"] if details["early"] else ["show"]
        release = f"{details['release']}T00:00:00Z"
        Feature.objects.create(name=name, data={"labels": labels}, released_at=release)

    def labelled(*names):
        return {"contains_all": {"resource::data::labels": names}}

    def not_labelled(name):
        return {"not_equal": {"resource::data::labels": [name]}}

    def released_by(moment):
        return {"less_or_equal": {"resource::released_at": [moment]}}

    allow(subscribers, "watch", Feature, labelled("movie"), not_labelled("paid"))
    allow(subscribers, "watch", Feature, labelled("show"), not_labelled("early"))
    allow(subscribers, "watch", Feature, labelled("show"), released_by("context::now"))
    allow(free, "watch", Feature, labelled("free"))
    allow(premium, "watch", Feature, labelled("show", "early"), released_by({"now": "PT24H"}))
    season = {
        "greater_or_equal": {"context::now": ["2025-02-02T19:00-05:00"]},
        "less_or_equal": {"context::now": ["2025-03-02T19:00-05:00"]},
    }
    allow(subscribers, "rent", Feature, labelled("movie", "oscar"), season)
    deny(children, "watch", Feature, {"less_than": {"context::time_of_day": ["06:00"]}})
    deny(children, "watch", Feature, {"greater_than": {"context::time_of_day": ["21:00"]}})


@pytest.mark.parametrize(
    "state_policy",
    [
        ip_based_access,
        advanced_entitlements,
        groups_resource_attributes,
        document_cloud,
        streaming_service,
    ],
)
def test_a_published_policy_holds(
    state_policy, ann, make_user, context_names, code_rules, monkeypatch
):
    cases = json.loads(outside_cases("request_context.json").read_text())["cases"]
    (case,) = (case for case in cases if case["name"].replace("-", "_") == state_policy.__name__)
    users = {name: make_user(name) for name in ("anne", "beth", "alice", "bob", "charlie", "dave")}
    state_policy(case["facts"], users)
    rows = {str(row): row for row in (*Plan.objects.all(), *Feature.objects.all())}

    assert case["checks"]
    for check in case["checks"]:
        values = dict(check["context"])
        zone = fixed_zone(timedelta(hours=values.pop("utc_offset_hours", 0)))
        if "now" in values:
            now = datetime.fromisoformat(values.pop("now"))
            monkeypatch.setattr(timezone, "now", lambda now=now: now)
        action = "plans.add_feature" if check["action"] == "create" else check["action"]
        with authz.use_context(**values), timezone.override(zone):
            assert may(users[check["user"]], action, rows[check["object"]]) == check["allowed"], (
                check
            )

    for listed in case["lists"]:
        with authz.use_context(**listed["context"]):
            found = authz.permitted(users[listed["user"]], listed["action"], Feature)
            assert sorted(map(str, found)) == sorted(listed["objects"]), listed
