"""Answers that other projects published, and one real set of roles."""

import json
import re
from collections import defaultdict

import pytest
from django.contrib.auth import get_user_model

from goiter_authz import authz
from goiter_authz.models import Group, GroupMember, RoleAccess
from tests.helpers import may, outside_cases
from tests.zoo.models import Doc

pytestmark = pytest.mark.django_db


class Made(dict):
    def __init__(self, make):
        self.make = make

    def __missing__(self, name):
        return self.setdefault(name, self.make(name))


def build(case, user):
    users, docs = Made(user), Made(lambda name: Doc.objects.create(title=name[-40:]))
    groups = Made(lambda name: Group.objects.create(name=name))
    named = {"user": users, "group": groups, "object": docs}
    constants = {"everyone": authz.AUTHENTICATED, "all": authz.EVERYTHING}

    def find(text):
        kind, _, name = text.partition(":")
        return constants[text] if text in constants else named[kind][name]

    for name, parents in case["groups"].items():
        groups[name].parents.set([groups[each] for each in parents])
    for members, key in (users, "user_memberships"), (docs, "object_memberships"):
        for name, held_by in case[key].items():
            member = members[name]
            for each in held_by:
                groups[each].add(member)
    for name, owners in case["owners"].items():
        docs[name].editors.set(
            users[each] for each in ([owners] if isinstance(owners, str) else owners)
        )
    for rule in case["rules"]:
        write = authz.grant if rule["effect"] == "allow" else authz.deny
        write(find(rule["accessor"]), rule["actions"], find(rule["on"]), scope=authz.ROOT)
    return users, docs


SCENARIOS = """casbin_rbac casbin_rbac_with_domains casbin_rbac_with_resource_roles
cedar_document_cloud cedar_github guardian_groups_perms openfga_custom_roles openfga_expenses
openfga_gdrive openfga_github openfga_slack"""


@pytest.mark.parametrize("name", SCENARIOS.split())
def test_a_published_scenario_holds(name, make_user):
    case = json.loads(outside_cases(f"scenarios/{name}.json").read_text())
    users, docs = build(case, make_user)
    assert case["checks"] or case["lists"]
    for check in case["checks"]:
        answer = may(users[check["user"]], check["action"], docs[check["object"]])
        assert answer == check["expect"], check
    for listed in case["lists"]:
        among = Doc.objects.filter(pk__in=[docs[each].pk for each in listed["among"]])
        found = among.for_user(users[listed["user"]], listed["action"])
        assert set(found) == {docs[each] for each in listed["expect"]}, listed
    for who in case["who"]:
        found = authz.who_can(who["action"], docs[who["object"]])
        assert sorted(each.username for each in found) == sorted(who["expect"]), who


def test_the_americas_roles_list_exactly_their_pairs():
    text = outside_cases("americas_small_roles.txt").read_text()
    blocks = re.findall(r"role: *(\S+)\s+permissions:(.*)\s+users:(.*)", text)
    roles = {role: [re.findall(r"\w+", part) for part in parts] for role, *parts in blocks}
    expected = defaultdict(set)
    for permissions, names in roles.values():
        for name in names:
            expected[name].update(permissions)

    User = get_user_model()
    User.objects.bulk_create(User(username=name) for name in expected)
    Doc.objects.bulk_create(Doc(title=each) for each in set().union(*expected.values()))
    users, docs = (
        User.objects.in_bulk(field_name="username"),
        {d.title: d for d in Doc.objects.all()},
    )
    for role, (permissions, names) in roles.items():
        group = Group.objects.create(name=role)
        group.add(*(users[name] for name in names))
        authz.grant(group, "use", [docs[each] for each in permissions])
    assert GroupMember.objects.count() + RoleAccess.objects.count() < 30_000

    found = {
        name: sorted(Doc.objects.for_user(user, "use").values_list("title", flat=True))
        for name, user in users.items()
    }
    assert found == {name: sorted(permissions) for name, permissions in expected.items()}
    assert sum(map(len, found.values())) == 105_205
