"""Rule files: as people save them, and with people's mistakes."""

import json

import jsonschema
import pytest
import yaml
from django.core.management import CommandError

from goiter_authz import authz
from goiter_authz._languages.conditions.comparisons import COMPARISONS, EXISTS
from goiter_authz._languages.files import file_reader as reading
from goiter_authz._languages.files.rule_file_parser import RULE_KEYS
from goiter_authz.models import Group, Role, RoleAccess
from tests.helpers import CHECKOUT, RULE_FILE_SCHEMA, manage, may
from tests.zoo.models import Doc

RULE = {"resource": "zoo.Doc", "action": ["read"], "effect": "allow"}
JSON = """// Who reads what
[{"resource": "zoo.Doc", "action": "read", "effect": "Allow", // one action, as text
  "conditions": [{"equal": {"resource::title": ["é // ,]", "no",],},},],},
]"""
YAML = """- resource: zoo.Doc
  action: read
  effect: ALLOW
  conditions:
    - equal: {resource::title: ["é // ,]", no]}
"""


def errors(*paths):
    with pytest.raises(CommandError) as error:
        manage("load", *paths)
    assert not (RoleAccess.objects.exists() or Group.objects.exists() or Role.objects.exists())
    return str(error.value)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
@pytest.mark.parametrize(("text", "name"), [(JSON, "a.json"), (YAML, "a.YML")])
def test_a_file_as_people_save_it_loads_like_a_clean_one(
    use_policy, make_user, encoding, text, name
):
    use_policy(text.replace("\n", "\r\n").encode(encoding), name)
    docs = [Doc.objects.create(title=title) for title in ("é // ,]", "no", "False")]
    assert authz.can_each(make_user("ann"), "view", docs) == [True, True, False]


def test_an_unknown_encoding_is_named_as_the_cause(db, write_file):
    assert "encoding cannot be told: line 3" in errors(write_file(JSON.encode("cp1252")))


def test_yaml_words_and_numbers_stay_names(db, write_file):
    manage(
        "load", write_file("roles: {no: [on], 010: {includes: [no]}}\ngroups: {off: []}", "a.yaml")
    )
    assert Role.objects.get(name="010").includes.get(name="no").actions == ["on"]
    assert Group.objects.get().name == "off"


def test_all_errors_are_reported_together_and_nothing_is_loaded(db, write_file):
    rules = [
        RULE,
        RULE | {"efect": "deny"},
        RULE | {"effect": "alow"},
        RULE | {"resource": "zoo.Dok"},
        RULE | {"conditions": [{"equals": {"resource::pages": [1]}}]},
        RULE | {"conditions": [{"equal": {"resource::pages": ["x"]}}]},
        RULE | {"fields": ["titel"]},
        RULE | {"accessor": None},
        RULE | {"accessor": "user:ann"},
        {"resource": "zoo.Doc", "action": "view"},
    ]
    path = write_file({"groups": {"staff": []}, "rules": rules})
    expected = [
        "rule 2: The key 'efect' is unknown. Did you mean 'effect'?",
        "rule 3, effect: An effect is 'allow' or 'deny', not 'alow'. Did you mean 'allow'?",
        "rule 4, resource: There is no model 'zoo.Dok'. Did you mean 'zoo.Doc'?",
        "rule 5, conditions: 'equals' is not an operator. Did you mean 'equal'?",
        "rule 6, conditions: equal 'resource::pages': 'x' is not a number.",
        "rule 7, fields: 'titel' is not a field of zoo.Doc. Did you mean 'title'?",
        "rule 8, accessor: It is blank.",
        "rule 9: It has no scope",
        "rule 10: It needs an effect",
    ]
    message = errors(path)
    assert [each for each in expected if f"{path}: {each}" not in message] == []


@pytest.mark.parametrize(
    ("content", "name", "words"),
    [
        ('[{"effect": "deny", "effect": "allow"}]', "a.json", "'effect' is given twice"),
        ("- {effect: deny, effect: allow}", "a.yaml", "(line 1): The key 'effect' is given twice"),
        (YAML.replace("no]", "no], resource::title: []"), "a.yaml", "is given twice"),
        ('[\n{"a" 1}]', "a.json", "line 2, column 6"),
        ("a: [", "a.yaml", "not valid YAML"),
        ("rules:", "a.yaml", "Expected a list"),
        ("[1e99999999999999999999]", "a.json", "out of range"),
        (json.dumps([RULE | {"object": "9" * 30}]), "a.json", "cannot be a key"),
        (json.dumps([RULE | {"expires_at": None}]), "a.json", "It is blank"),
        (json.dumps([RULE | {"fields": ""}]), "a.json", "is not a field"),
        (json.dumps([RULE | {"accessor": {"anyone": False}}]), "a.json", "is not 'user:NAME'"),
        ("", "a.yaml", "It is empty"),
        ("// nothing", "a.json", "It is empty"),
        ("- !!python/object/apply:os.getcwd []", "a.yaml", "is not supported"),
        ('{"version": 2}', "a.json", "this release reads 1"),
        ("[" * 100_000, "a.json", "levels deep"),
        ("[" * 40 + "]" * 40, "a.yaml", "levels deep"),
        (
            "a0: &a0 [x]\n"
            + "".join(f"a{n + 1}: &a{n + 1} [{f'*a{n},' * 9}]\n" for n in range(20)),
            "a.yaml",
            "aliases expand",
        ),
        ("roles: {a: {includes: [b]}, b: {includes: [a]}}", "a.yaml", "cycle"),
        (json.dumps([RULE | {"accessor": "user:zed", "scope": "root"}]), "a.json", "no user 'zed'"),
        (json.dumps([RULE | {"scope": "zoo.Org:gone"}]), "a.json", "no org with the key 'gone'"),
    ],
    ids=lambda value: value[:20],
)
def test_a_bad_file_is_named_with_the_cause(db, write_file, content, name, words):
    message = errors(write_file(content, name))
    assert words in message
    assert name in message


def test_a_file_that_is_missing_or_too_large_is_refused(db, tmp_path):
    assert "cannot be read" in errors(tmp_path / "a.json")
    with (tmp_path / "a.json").open("wb") as large:
        large.truncate(reading.MAX_BYTES + 1)
    assert "larger than 64 MiB" in errors(tmp_path / "a.json")


def test_only_our_namespace_is_read(world, settings, write_file):
    settings.GOITER_AUTHZ = {"NAMESPACE": "com::us"}
    assert "Did you mean 'com::us::Doc'" in errors(
        write_file([RULE | {"resource": "com::us::Dok"}])
    )
    rules = [RULE | {"resource": name} for name in ("com::us::Doc", "com::them::Thing")]
    assert "skipped: 1" in manage("load", write_file(rules))
    assert may(world.ann, "view", Doc.objects.create())


def test_with_no_accessor_an_allow_is_for_users_and_a_deny_for_anyone(db, write_file):
    manage("load", write_file([RULE, RULE | {"effect": "deny"}]))
    found = {rule.effect: (rule.accessor, rule.scope) for rule in RoleAccess.objects.all()}
    assert found == {"allow": (authz.AUTHENTICATED, authz.ROOT), "deny": (authz.ANYONE, authz.ROOT)}


def test_every_optional_key_means_the_same_in_both_stores(world, use_policy):
    staff, billing = (Group.objects.create(name=n, scope=world.acme) for n in ("staff", "billing"))
    staff.add(world.ann)
    billing.add(world.app_bill)
    acme = f"billing.Account:{world.acme.pk}"
    mine = {"accessor": {"group": "staff", "scope": acme}, "effect": "allow"}
    bills = mine | {"resource": "billing.Invoice"}
    rules = [
        bills | {"role": "reader"},
        mine | {"action": "change", "object_group": "billing", "scope": acme},
        bills | {"action": "delete", "object": world.web_bill.pk, "priority": 1},
        bills | {"action": "delete", "effect": "deny"},
        bills | {"action": "pay", "expires_at": "2001-01-01T00:00:00Z"},
        bills | {"action": "pay", "starts_at": "2999-01-01"},
    ]
    use_policy({"roles": {"reader": {"includes": "base"}, "base": ["view"]}, "rules": rules})
    found = {
        (action, bill.number)
        for action in ("view", "change", "delete", "pay")
        for bill in (world.web_bill, world.app_bill, world.far_bill)
        if may(world.ann, action, bill)
    }
    assert found == {("view", "web-1"), ("view", "app-1"), ("change", "app-1"), ("delete", "web-1")}
    assert 'Allow group "staff"' in str(authz.explain(world.ann, "view", world.web_bill))


def test_the_schema_knows_what_the_loader_knows():
    assert set(RULE_FILE_SCHEMA["$defs"]["rules"]["items"]["properties"]) == set(RULE_KEYS)
    assert set(RULE_FILE_SCHEMA["$defs"]["block"]["propertyNames"]["enum"]) == {
        *COMPARISONS,
        EXISTS,
        "any",
    }
    inner_operators = RULE_FILE_SCHEMA["$defs"]["item_block"]["propertyNames"]["enum"]
    assert set(inner_operators) == {*COMPARISONS, EXISTS}
    for path in (CHECKOUT / "example_project" / "policy").iterdir():
        jsonschema.validate(yaml.safe_load(path.read_text()), RULE_FILE_SCHEMA)
    for wrong in ({"effect": "alow"}, {"efect": "deny"}, {"conditions": [{"equal": {"a": []}}]}):
        with pytest.raises(jsonschema.ValidationError):
            jsonschema.validate([RULE | wrong], RULE_FILE_SCHEMA)
