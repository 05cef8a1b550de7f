"""A dump loads back to the same decisions, whatever has become of the policy."""

import json
import os
from decimal import Decimal
from itertools import pairwise
from random import Random

import jsonschema
import pytest
from django.contrib.auth import get_user_model
from django.contrib.auth.models import AnonymousUser
from django.core.management import CommandError
from django.db import connection

from example_project.billing.models import Invoice, Project
from goiter_authz import authz
from goiter_authz._languages import limits
from goiter_authz.models import Group, GroupMember, Role, RoleAccess
from goiter_authz.models._references import unfiltered
from tests.helpers import RULE_FILE_SCHEMA, manage, may
from tests.random_worlds import ACTIONS, RandomWorld
from tests.zoo.models import Doc, Org, Shelf, Team

pytestmark = pytest.mark.django_db

AWKWARD_TEXT = [
    *("no", "nUll", "tRue", "~", "<<", "=", "*", "root", "anyone", "#x", "a #b", "// c", "/* d"),
    *("1.0", "1.10", "007", "-0", "1e3", "1.0e+3", "1,000", "0x1F", "12:30", "2030-01-31", ".inf"),
    *(" a ", "a: b", "a,b", "a, user:b", "user:x", "zoo.Doc:1", "user::pk", "[a]", "{a}", "-a"),
    *("'", '"', "\\", "a\nb", "a\r\n", "\t", "\x7f", "a\x85b", "a\u2028b", "\ufeffa", "\x1a"),
    *("\u201cq\u201d", "a\u00a0", "a\u200bb", "é", "e\u0301", "\U0001f600", "a -b - c"),
]
AWKWARD_NUMBERS = [0, -1, 1.0, 1.5, 1.234, 1e-07, 1e22, 0.1 + 0.2, 2**63, 10**120]
STALE_TERMS = [
    {"fields": ["gone"]},
    {"fields": ["title", "gone"]},
    {"fields": ["title,price"]},
    {"conditions": [{"equal": {"resource::gone": [1.0]}}]},
    {"conditions": [{"less_than": {"resource::pages": [1.234]}}]},
    {"conditions": [{"equal": {"resource::title": [1.5]}}]},
    {"conditions": [{"retired": {}}]},
    {"conditions": {}},
    {"action": "view,change", "role": None},
    {"action": "view ", "role": None},
    {"action": "read", "role": None},
    {"action": "billing.view_invoice", "role": None},
    {"description": "x" * (limits.MAX_DESCRIPTION_LENGTH + 1)},
]


def add_awkward_rows(world, random):
    docs = [world.rows[name] for name in world.of(Doc)]
    for text in random.sample(AWKWARD_TEXT, 8):
        user = get_user_model().objects.create(username=text)
        group = Group.objects.create(name=text, metadata={text: random.sample(AWKWARD_NUMBERS, 3)})
        group.add(user, expires_at=world.moment())
        role = Role.objects.create(name=text, actions=["view"])
        Doc.objects.filter(pk=random.choice(docs).pk).update(title=text)
        conditions = [
            {"equal": {"resource::title": [{"literal": text}]}},
            {"not_equal": {"resource::price": [Decimal(random.choice(["1000", "0.10", "-2.5"]))]}},
        ]
        write = random.choice([authz.grant, authz.grant, authz.deny])
        accessor = random.choice([user, group])
        write(accessor, role, Doc, scope=authz.ROOT, conditions=conditions, description=text)


def let_time_pass(world, random):
    """Objects move and are deleted past the signals, and rules stop fitting the models."""
    teams = [world.rows[name] for name in world.of(Team)]
    Team.objects.filter(pk=random.choice(teams).pk).update(org=random.choice(["north", "1"]))
    for model in (Doc, Shelf):
        moved = world.rows[random.choice(world.of(model))]
        model.objects.filter(pk=moved.pk).update(team=random.choice(teams))

    keys = list(RoleAccess.objects.order_by("pk").values_list("pk", flat=True))
    for terms in random.sample(STALE_TERMS, 5):
        unfiltered(RoleAccess).filter(pk=random.choice(keys)).update(**terms)

    gone = Org.objects.create(code="gone")
    orphan = Group.objects.create(name="orphan", scope=gone)
    orphan.add(world.rows[random.choice(list(world.users))])
    orphan.add_parent(Group.objects.filter(name__in=AWKWARD_TEXT, scope_type=None).earliest("pk"))
    authz.deny(orphan, "change", Doc, scope=authz.ROOT, priority=5)
    authz.grant(world.rows["ann"], "view", gone)
    connection.cursor().execute("DELETE FROM zoo_org WHERE code = 'gone'")


def decisions(objects):
    users = [AnonymousUser(), *get_user_model().objects.order_by("pk")]
    answers = {}
    with authz.cached(), authz.use_context(origin="10.1.2.3", count=2, word="acme", flag=True):
        for user in users:
            for action in ACTIONS:
                answers[user.pk, action] = authz.can_each(user, action, objects)
            listed = authz.permitted(user, "view", Doc, fields=["title"])
            answers[user.pk, "titles"] = set(listed.values_list("pk", flat=True))
    return answers


def empty_the_policy():
    for table in (RoleAccess, GroupMember, Group.parents.through, Role):
        table.objects.all().delete()
    # A group that owns a document would take the document with it.
    Group.objects.exclude(pk__in=Doc.objects.exclude(crew=None).values("crew")).delete()


@pytest.mark.filterwarnings("ignore::goiter_authz.authz.PolicyWarning")
@pytest.mark.parametrize("seed", range(int(os.environ.get("WORLDS", "4"))))
def test_a_random_policy_loads_back_to_the_same_decisions(tmp_path, seed):
    random = Random(seed)
    world = RandomWorld(random)
    add_awkward_rows(world, random)
    let_time_pass(world, random)
    objects = [world.rows[name] for name in world.things]
    before = decisions(objects)

    paths = [tmp_path / "dump.json", tmp_path / "dump.yaml"]
    for path in paths:
        manage("dump", "-o", path)
    for rule in json.loads(paths[0].read_text())["rules"]:
        if not rule.get("verbatim"):
            jsonschema.validate([rule], RULE_FILE_SCHEMA)
    for path in paths:
        empty_the_policy()
        assert decisions(objects) != before
        manage("load", path, "--adopt")  # the groups that are left were not made by a load
        assert decisions(objects) == before, path.name
        assert "0 added, 0 changed, 0 removed" in manage("load", path, "--prune")


@pytest.mark.parametrize("name", ["dump.json", "dump.yaml"])
@pytest.mark.parametrize("is_piped", [False, True])
def test_every_awkward_name_and_number_comes_back_exactly(tmp_path, make_user, name, is_piped):
    long_texts = ["word - " * 20 + "end", "-" * 150]
    for text in AWKWARD_TEXT + long_texts:
        group = Group.objects.create(name=text, metadata={text: [text, *AWKWARD_NUMBERS]})
        Role.objects.create(name=text, actions=["1.0", "no"])
        user = get_user_model().objects.get_or_create(username=text)[0]
        group.add(user)
        authz.deny(user, "view", group, description=text)
    Group.objects.create(name="blank").add(make_user(""))
    Group.objects.create(name="large")
    unfiltered(Group).filter(name="large").update(metadata="x" * limits.MAX_METADATA_LENGTH)
    before = json.loads(manage("dump"))
    jsonschema.validate(before, RULE_FILE_SCHEMA)
    assert "verbatim" not in json.dumps(before)

    path = tmp_path / name
    if is_piped:
        path.write_text(manage("dump", "--format", path.suffix[1:]))
    else:
        manage("dump", "-o", path)
    empty_the_policy()
    manage("load", path)
    assert json.loads(manage("dump")) == before


def test_cycles_and_long_chains_load_back(world, settings, write_file):
    settings.GOITER_AUTHZ = {"MAX_DEPTH": 2}
    a, b, *chain = (Group.objects.create(name=name) for name in "abcdefg")
    link = Group.parents.through
    pairs = [(a, b), (b, a), (b, chain[0]), *pairwise(chain)]
    unfiltered(link).bulk_create(link(from_group=child, to_group=parent) for child, parent in pairs)
    a.add(world.ann)
    authz.grant(chain[-1], "view", world.web_bill)
    path = write_file(manage("dump"))
    empty_the_policy()
    manage("load", path)
    assert may(world.ann, "view", world.web_bill)
    assert link.objects.count() == len(pairs)


def test_only_what_is_no_longer_valid_is_verbatim(world, write_file, file_store):
    authz.grant(world.ann, "view", [world.web_bill, world.app_bill])
    authz.grant(world.bob, "view", Invoice, scope=world.acme)
    authz.deny(world.bob, "view", Invoice, scope=world.acme, fields=["margin"])
    unfiltered(RoleAccess).filter(effect="deny").update(fields=["renamed"])
    Project.objects.filter(pk=world.app.pk).update(account=world.globex)
    dumped = manage("dump", "--no-groups")
    marks = [rule.get("verbatim", False) for rule in json.loads(dumped)["rules"]]
    assert marks == [False, True, False, True]

    with pytest.raises(CommandError, match="'renamed' is not a field"):
        manage("load", write_file(dumped.replace('"verbatim": true', '"verbatim": false')))
    file_store(write_file(dumped))
    assert may(world.ann, "view", world.web_bill)
    assert not may(world.ann, "view", world.app_bill)
    assert not authz.can(world.bob, "view", world.web_bill, fields=["number"])
