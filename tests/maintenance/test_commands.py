"""manage.py authz"""

import json
import os

import jsonschema
import pytest
import yaml
from django.contrib.auth import get_user_model
from django.core.management import CommandError

from example_project.billing.models import Account, Folder, Invoice, Note, Project
from example_project.billing.seed import seed
from goiter_authz import authz
from goiter_authz.models import Group, Role, RoleAccess
from tests.helpers import RULE_FILE_SCHEMA, manage, stored_policy

VIEW = {"resource": "billing.Invoice", "action": "view", "effect": "allow"}
CHANGE = VIEW | {"action": "change"}


def actions():
    return sorted(RoleAccess.objects.values_list("action", flat=True))


def test_loading_twice_is_loading_once(world, write_file):
    groups = {"staff": {"members": ["user:ann"], "parents": ["all"]}, "all": []}
    path = write_file({"roles": {"reader": ["view"]}, "groups": groups, "rules": [VIEW, VIEW]})
    assert "6 added, 0 changed, 0 removed" in manage("load", path)
    before = stored_policy()
    assert "0 added, 0 changed, 0 removed" in manage("load", path, "--prune")
    assert stored_policy() == before


def test_a_dry_run_prints_the_difference_and_stores_nothing(db, write_file):
    manage("load", write_file([VIEW]))
    before = stored_policy()
    printed = manage("load", write_file([CHANGE]), "--prune", "--dry-run")
    assert '+ rule: Allow every signed-in user the action "change"' in printed
    assert '- rule: Allow every signed-in user the action "view"' in printed
    assert json.loads(manage("load", write_file([CHANGE]), "--dry-run", "--json"))["stale"] == 1
    assert stored_policy() == before


def test_prune_removes_only_what_that_file_made(world, write_file):
    manage("load", write_file([VIEW], "other.json"))
    authz.grant(authz.AUTHENTICATED, "change", Invoice, scope=authz.ROOT)
    rules = [VIEW, CHANGE, VIEW | {"action": "pay"}]
    manage("load", write_file({"groups": {"used": [], "idle": []}, "rules": rules}))
    Group.objects.get(name="used").add(world.ann)
    assert "Use --prune" in manage("load", write_file([]))
    assert "pay" in actions()
    assert "kept, since something else uses it" in manage("load", write_file([]), "--prune")
    assert actions() == ["change", "view"]
    assert [group.name for group in Group.objects.all()] == ["used"]


def decisions():
    return {
        (user.username, action, model): set(authz.permitted(user, action, model, fields=fields))
        for user in get_user_model().objects.all()
        for model in (Account, Project, Folder, Invoice, Note)
        for action, fields in (("view", authz.ANY_FIELD), ("change", ()), ("manage_access", ()))
    }


def wipe():
    for model in (RoleAccess, Group, Role):
        model.objects.all().delete()


@pytest.mark.parametrize("name", ["all.json", "all.yaml"])
def test_a_dump_loads_back_to_the_same_decisions(db, tmp_path, name):
    seed()
    manage("load", "example_project/policy")
    for odd in ("no", "1.0", "null", " a: b ", "~", "007", "<<"):
        group = Group.objects.create(name=odd)
        authz.grant(group, "view", Invoice.objects.first(), description=odd)
    before, dumped = decisions(), manage("dump")
    manage("dump", "-o", tmp_path / name)
    jsonschema.validate(yaml.safe_load((tmp_path / name).read_text()), RULE_FILE_SCHEMA)
    wipe()
    assert decisions() != before
    manage("load", tmp_path / name)
    assert decisions() == before
    assert manage("dump") == dumped


def test_a_dump_of_one_scope_names_nothing_of_another(db):
    seed()
    dumped = manage("dump", "--scope", f"billing.Account:{Account.objects.get(name='Globex').pk}")
    assert ("admins" in dumped, "finance" in dumped, "audrey" in dumped) == (True, False, False)


def test_check_warns_of_a_mistyped_action_and_fails_on_an_error(db, write_file):
    path = write_file([VIEW | {"action": ["veiw", "billing.view_invoce", "reconcile"]}])
    found = json.loads(manage("check", path, "--json"))
    assert sorted(each.rpartition(" ")[2] for each in found["warnings"]) == [
        "'billing.view_invoice'?",
        "'view'?",
    ]
    assert not RoleAccess.objects.exists()
    with pytest.raises(CommandError, match="rule 1, effect"):
        manage("check", write_file([VIEW | {"effect": "maybe"}]))


def test_check_names_what_a_store_file_cannot_find(db, write_file, file_store):
    file_store(write_file([VIEW | {"accessor": "group:gone", "scope": "root"}]))
    with pytest.raises(CommandError, match="rule 1: There is no group 'gone'"):
        manage("check")


def test_explain_and_who(world):
    authz.grant(world.ann, "view", world.web_bill)
    bill = f"billing.Invoice:{world.web_bill.pk}"
    assert manage("explain", "ann", "view", bill).startswith("Allowed")
    assert json.loads(manage("explain", "bob", "view", bill, "--json"))["allowed"] is False
    assert manage("explain", "-", "contracts.cancel").startswith("Refused")
    assert manage("who", "view", bill) == "ann\n"
    assert json.loads(manage("who", "change", bill, "--json")) == []
    for wrong in (["zed", "view"], ["ann", "view", "billing.Invoice:x"], ["ann", "view", "a.B:1"]):
        with pytest.raises(CommandError):
            manage("explain", *wrong)


def test_a_load_makes_no_query_a_rule(world, write_file, django_assert_max_num_queries):
    rules = [
        VIEW | {"action": f"a{n}", "accessor": "user:ann", "object": world.web_bill.pk}
        for n in range(40)
    ]
    path = write_file(rules)
    with django_assert_max_num_queries(35):
        manage("load", path)
    with django_assert_max_num_queries(30):
        manage("load", path)


def test_pruning_a_folder_covers_the_files_that_left_it(db, write_file, tmp_path):
    write_file([VIEW], "old.json")
    manage("load", tmp_path)
    (tmp_path / "old.json").unlink()
    write_file([CHANGE], "new.json")
    manage("load", tmp_path, "--prune")
    assert actions() == ["change"]


def test_a_dump_goes_through_a_symlink_and_keeps_the_files_mode(db, tmp_path):
    file, link = tmp_path / "real.json", tmp_path / "link.json"
    file.write_text("old")
    file.chmod(0o600)
    link.symlink_to(file)
    manage("dump", "-o", link)
    assert link.is_symlink()
    assert json.loads(file.read_text())["rules"] == []
    assert file.stat().st_mode & 0o777 == 0o600


def test_a_dump_does_not_replace_a_pipe(db, tmp_path):
    pipe = tmp_path / "pipe"
    os.mkfifo(pipe)
    with open(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)) as reader:
        manage("dump", "-o", pipe)
        assert json.load(reader)["rules"] == []
    assert pipe.is_fifo()
