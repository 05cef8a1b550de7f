"""IronHide's own rules and cases, from either store."""

import json
from dataclasses import replace

from django.contrib.auth import get_user_model

from goiter_authz import authz
from tests.helpers import outside_cases
from tests.zoo.models import Doc


def test_every_decision_holds(use_policy, make_user, registrations):
    data = json.loads(outside_cases("ironhide.json").read_text())
    registrations[Doc] = replace(registrations[Doc], resource="com::test::TestResource")
    authz.register(get_user_model(), attributes=["role_ids", "name", "manager"])
    use_policy(data["rules"])
    for number, case in enumerate(data["cases"]):
        person, doc = make_user(f"u{number}"), Doc.objects.create(**case["resource"])
        vars(person).update({"role_ids": [], "name": None, "manager": None} | case["user"])
        expected = case["expect"] in (True, "allow")
        assert authz.can(person, case["action"], doc) == expected, case
        assert (doc in authz.permitted(person, case["action"], Doc)) == expected, case
    assert len(data["cases"]) == 12
