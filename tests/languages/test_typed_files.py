"""A value in a file means what its author meant, or is refused with its line and the cause."""

import json

import pytest
from django.core.management import CommandError

from goiter_authz import authz
from goiter_authz.authz import PolicyError
from goiter_authz.models import Group, Role, RoleAccess
from goiter_authz.operators import RoleRegistry
from goiter_authz.stores import RuleStore
from tests.helpers import manage, may
from tests.zoo.models import Doc

ALLOW_ALL = '- {effect: allow, resource: zoo.Doc, action: "*"}\n'
DENY = "- effect: deny\n  resource: zoo.Doc\n"
DENY_VIEW = DENY + "  action: view\n"


def deny_if(operator, comparison):
    return f"{DENY_VIEW}  conditions:\n    - {operator}: {comparison}\n"


def as_json(member):
    return f'[\n{{"effect": "deny", "resource": "zoo.Doc",\n{member}}}]'


def json_condition(operator, path, values):
    return as_json(f'"action": "view", "conditions": {{"{operator}": {{"{path}": {values}}}}}')


@pytest.mark.parametrize(
    "written",
    ["view,change", "view, change,", "view; change", '["read,update"]', "view\uff0cchange"],
)
def test_actions_with_commas_between_them_are_several(use_policy, make_user, written):
    use_policy(f"{ALLOW_ALL}{DENY}  action: {written}", "a.yaml")
    ann, doc = make_user("ann"), Doc.objects.create()
    assert [may(ann, action, doc) for action in ("view", "change", "delete")] == [0, 0, 1]


def test_so_are_fields_and_the_actions_of_a_role(db, write_file):
    text = f"roles:\n  editor:\n    actions: view, change\nrules:\n{DENY_VIEW}  fields: title,price"
    path = write_file(text, "a.yaml")
    manage("load", path)
    assert Role.objects.get().actions == ["view", "change"]
    assert RoleAccess.objects.get().fields == ["price", "title"]
    assert RoleRegistry.load(path).permissions(["editor"]) == {"view", "change"}


@pytest.mark.parametrize("text", ["1.0", "1.10", "-0", "1.0e+3", "100000000000000000001.50"])
@pytest.mark.parametrize("name", ["a.yaml", "a.json"])
def test_a_number_beside_text_keeps_its_spelling(db, write_file, text, name):
    manage("load", write_file(json_condition("equal", "resource::title", f"[{text}]"), name))
    assert RoleAccess.objects.get().conditions == [{"equal": {"resource::title": [text]}}]


def test_a_name_that_looks_like_a_number_keeps_its_spelling(db, write_file):
    text = "version: 1.0\nroles: {1.10: [2.0], b: {includes: 1.10}}\ngroups: [{name: 2030.10}]"
    path = write_file(text, "a.yaml")
    manage("load", path)
    assert Role.objects.get(name="b").includes.get(name="1.10").actions == ["2.0"]
    assert Group.objects.get().name == "2030.10"
    assert RoleRegistry.load(path).permissions(["b"]) == {"2.0"}


@pytest.mark.parametrize(
    ("comparison", "stored"),
    [
        ("{resource::pages: [100,200]}", [100, 200]),
        ("{resource::pages: [1, 000]}", [1, 0]),
        ("{resource::pages: [2.0]}", [2]),
        ("{resource::price: [1.50]}", [1.5]),
        ('{resource::title: ["\u201ca\u201d", "a,b", -x]}', ["\u201ca\u201d", "a,b", "-x"]),
        ("{resource::title: [l\u2019an, a\u00a0b, a - b]}", ["l\u2019an", "a\u00a0b", "a - b"]),
    ],
)
def test_what_only_resembles_a_slip_is_read(db, write_file, comparison, stored):
    manage("load", write_file(deny_if("equal", comparison), "a.yaml"))
    (values,) = RoleAccess.objects.get().conditions[0]["equal"].values()
    assert values == stored


YAML_SLIPS = [
    (deny_if("greater_than", "{resource::price: [1,000]}"), 1, "the comma in 1,000"),
    (deny_if("less_than", "{resource::price: [12,50]}"), 1, "the comma in 12,50"),
    (deny_if("equal", "{resource::pages: [2,000]}"), 1, "the comma in 2,000"),
    (deny_if("equal", "{resource::pages: 1,500}"), 5, "the comma in 1,500"),
    (deny_if("equal", '{resource::pages: "1,500"}'), 1, "has a comma"),
    (deny_if("less_than", "{resource::pages: [1.000]}"), 1, "may separate thousands"),
    (deny_if("equal", "{resource::title: [\u201cdraft\u201d]}"), 1, "curly quotes"),
    (deny_if("equal", "{resource::title: [draft\u00a0]}"), 1, "no-break space"),
    (deny_if("equal", "\n        resource::title:\n          -draft"), 1, "looks like a list"),
    (deny_if("equal", "\n       resource::title:\n       - a\n         - b"), 1, "like a list"),
    (
        deny_if("equal", '{resource::status: "draft,paid"}').replace("zoo.Doc", "billing.Invoice"),
        1,
        "Write several as a list",
    ),
    (DENY + "  action: *", 3, "a * needs quotes"),
    (DENY + "  action: [view, *]", 3, "a * needs quotes"),
    (DENY + "\taction: view", 3, "a tab"),
    (DENY + "  action:\u00a0view\n  priority: 1", 3, "no-break space"),
    (DENY + "  \u00a0action: view", 3, "no-break space"),
    (DENY + "  action: vi\u200bew", 1, "zero width space"),
    (DENY + "  action: \u2018view\u2019", 1, "quotes"),
    (DENY + "  action:\n    -view", 1, "a space after its dash"),
    (DENY + "  action: view\x07", 3, "U+0007"),
    (DENY + "  action: view, change.", 1, "a full stop"),
    (DENY + "  action: \uff56\uff49\uff45\uff57", 1, "Write 'view'"),
    (f"```yaml\n{DENY_VIEW}```", 1, "Markdown code fence"),
    (DENY_VIEW + "  priority: 1.000", 1, "may separate thousands"),
    (DENY_VIEW + "  object: [1,001]", 1, "the comma in 1,001"),
    (DENY_VIEW + "  accessor: user:ann, user:bob", 1, "several accessors"),
    (DENY_VIEW + "  accessor: group:staff\u00a0", 1, "no-break space"),
    (DENY_VIEW + "  acessor: anyone", 4, "Did you mean 'accessor'"),
    ("\n- {effect: deny, resource: zoo.Doc, action: view,change}", 2, "a comma ends a value"),
    ("\nversion: 1.1", 2, "this release reads 1"),
]
JSON_SLIPS = [
    (as_json('"action": "view change"'), 2, "not one word"),
    ("```json\n[]\n```", 1, "Markdown code fence"),
    (as_json('"action": "view", "efect": 1'), 3, "Did you mean 'effect'"),
    (as_json("'action': 'view'"), 3, "double quotes"),
    (as_json("\u201caction\u201d: 1"), 3, "curly quotes"),
    (as_json('"action":\u00a0"view"'), 3, "no-break space"),
    (as_json('"action": "view", "priority": NaN'), 3, "NaN"),
    (json_condition("greater_than", "resource::price", "[1,000]"), 3, "the comma in 1,000"),
    (json_condition("greater_than", "resource::price", "[1,500]"), 2, "the comma in 1,500"),
    ('{"groups": {\n"a}": {},\n"b": {"metadata": [1e999]}}}', 3, "out of range"),
    ('{"groups": {\r"a": {"metadata": "\\u0000"}}}', 2, "cannot store"),
]


@pytest.mark.parametrize(
    ("name", "text", "line", "cause"),
    [*(("a.yaml", *slip) for slip in YAML_SLIPS), *(("a.json", *slip) for slip in JSON_SLIPS)],
    ids=lambda value: ascii(value)[-24:],
)
def test_a_slip_is_refused_with_its_line_and_cause(db, write_file, name, text, line, cause):
    path = write_file(text, name)
    with pytest.raises(CommandError) as error:
        manage("load", path)
    (message, *_) = [each for each in str(error.value).splitlines() if cause in each] or [""]
    assert message.startswith(f"{path}: "), error.value
    assert f"line {line}" in message
    assert not RoleAccess.objects.exists()


@pytest.mark.parametrize(
    ("role", "cause"),
    [
        ("permissions: [\u201cview\u201d]", "quotes"),
        ("permissions: *", "a * needs quotes"),
        ("includes: base, other", "is read as one name"),
        ("includes: [\u201cbase\u201d]", "curly quotes"),
    ],
)
def test_a_slip_in_a_role_file_is_refused(write_file, role, cause):
    path = write_file(f"roles:\n  base: [view]\n  lead:\n    {role}", "roles.yaml")
    with pytest.raises(PolicyError, match=r"roles\.yaml.*line [34]") as error:
        RoleRegistry.load(path)
    assert cause in str(error.value)


def test_indenting_with_no_break_spaces_makes_no_role(write_file):
    path = write_file("roles:\n  lead:\n  \u00a0\u00a0permissions: [view]", "roles.yaml")
    with pytest.raises(PolicyError, match=r"line 3.*no-break space"):
        RoleRegistry.load(path)


def test_load_and_check_name_every_file_that_they_read(db, write_file, tmp_path, file_store):
    paths = [write_file(DENY_VIEW, name) for name in ("rules copy.yaml", "rules.yaml")]
    write_file("not read", "notes.txt")
    file_store(tmp_path, tables=True)
    for command in (["load", tmp_path], ["check", tmp_path], ["check"]):
        assert manage(*command).splitlines()[:2] == [f"Reading {path}" for path in paths]
        assert json.loads(manage(*command, "--json"))["files"] == paths


class OneRuleStore(RuleStore):
    def __init__(self, **keys):
        self.keys = keys

    def load(self):
        return [{"effect": "allow", "resource": "zoo.Doc", "action": "view"} | self.keys]


@pytest.mark.parametrize("key", ["object", "object_group", "accessor", "scope", "action"])
@pytest.mark.parametrize("nothing", [(), [], set(), {}, "", None], ids=repr)
def test_an_empty_value_never_widens_a_stores_rule(settings, make_user, key, nothing):
    ann, doc = make_user("ann"), Doc.objects.create()

    def ask(**keys):
        store = {"BACKEND": f"{__name__}.OneRuleStore", "OPTIONS": keys}
        settings.GOITER_AUTHZ = {"RULE_STORES": [store]}
        return authz.can(ann, "view", doc)

    assert ask(object=(doc.pk,))
    with pytest.raises(PolicyError, match=key):
        ask(**{key: nothing})
