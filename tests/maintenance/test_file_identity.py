"""A file stays the same file when a deployment moves it."""

import json
import shutil

import pytest
from django.core.management import CommandError

from goiter_authz._maintenance.prune import LOADED_TABLES
from goiter_authz.models import Group, RoleAccess
from tests.helpers import manage

pytestmark = pytest.mark.django_db


def write(path, *actions):
    rules = [{"effect": "allow", "resource": "zoo.Doc", "action": action} for action in actions]
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps({"groups": {action: [] for action in actions}, "rules": rules}))


def point(link, target):
    link.unlink(missing_ok=True)
    link.symlink_to(target)


def actions():
    stored = sorted(RoleAccess.objects.values_list("action", flat=True))
    assert sorted(group.name for group in Group.objects.all()) == sorted(set(stored))
    return stored


# Each of these deploys one version, removes the one before, and returns the folder to load.


def config_map(root, settings, version, *actions):
    name = f"..2030_01_0{version}_09_00_00.{version}234"
    write(root / name / "rules.json", *actions)
    point(root / "..data", name)
    point(root / "rules.json", "..data/rules.json")
    shutil.rmtree(root / f"..2030_01_0{version - 1}_09_00_00.{version - 1}234", ignore_errors=True)
    return root


def release_folder(root, settings, version, *actions):
    write(root / f"releases/2030010{version}/policy/rules.json", *actions)
    shutil.rmtree(root / f"releases/2030010{version - 1}", ignore_errors=True)
    return root / f"releases/2030010{version}/policy"


def current_link(root, settings, version, *actions):
    point(root / "current", release_folder(root, settings, version, *actions).parent)
    return root / "current/policy"


def link_inside_base_dir(root, settings, version, *actions):
    settings.BASE_DIR = root
    return current_link(root, settings, version, *actions)


def moving_base_dir(root, settings, version, *actions):
    settings.BASE_DIR = root / ("one", "two", "three")[version - 1]
    write(settings.BASE_DIR / "policy/rules.json", *actions)
    point(root / "current", settings.BASE_DIR)
    return root / "current/policy"


def mark_as_the_first_release_did(file, base_dir):
    """It followed every symlink, and then made the path relative to BASE_DIR if it could."""
    source = file.resolve()
    if source.is_relative_to(base_dir):
        source = source.relative_to(base_dir)
    for table in LOADED_TABLES:
        table.objects.update(source=str(source))


@pytest.mark.parametrize(
    "deploy", [config_map, release_folder, current_link, link_inside_base_dir, moving_base_dir]
)
@pytest.mark.parametrize("name", ["", "rules.json"], ids=["folder", "file"])
@pytest.mark.parametrize("by_first_release", [False, True])
def test_a_deployment_keeps_a_files_rows_its_own(
    tmp_path, settings, deploy, name, by_first_release
):
    folder = deploy(tmp_path, settings, 1, "view", "change")
    manage("load", folder / name)
    if by_first_release:
        mark_as_the_first_release_did(folder / "rules.json", settings.BASE_DIR)
    unchanged = deploy(tmp_path, settings, 2, "view", "change")
    assert "0 added, 0 changed, 0 removed" in manage("load", unchanged / name, "--prune")
    changed = deploy(tmp_path, settings, 3, "view")
    assert "0 added, 0 changed, 2 removed" in manage("load", changed / name, "--prune")
    assert actions() == ["view"]


def test_copies_that_the_first_release_left_behind_are_pruned(tmp_path, settings):
    for version in (1, 2):
        folder = config_map(tmp_path, settings, version, "view", "change")
        manage("load", folder, "--source", (folder / "rules.json").resolve())
    assert actions() == ["change", "change", "view", "view"]
    manage("load", config_map(tmp_path, settings, 3, "view"), "--prune")
    assert actions() == ["view"]


@pytest.mark.parametrize(
    ("first", "second"),
    [("tenant1", "tenant2"), ("releases/billing", "releases/shop"), ("policy", "policy2")],
)
def test_a_namesake_in_another_folder_is_another_file(tmp_path, first, second):
    write(tmp_path / first / "rules.json", "view")
    write(tmp_path / second / "rules.json", "change")
    manage("load", tmp_path / first)
    printed = manage("load", tmp_path / second, "--prune")
    assert actions() == ["change", "view"]
    assert f"Rows still in force from {tmp_path / first / 'rules.json'}: 2." in printed

    with pytest.raises(CommandError, match="No rows were loaded from"):
        manage("load", tmp_path / second, "--prune", "--replaces", "elsewhere")
    manage("load", tmp_path / second, "--prune", "--replaces", tmp_path / first)
    assert actions() == ["change"]


def test_pruning_base_dir_spares_the_rows_of_a_named_source(tmp_path, settings):
    settings.BASE_DIR = tmp_path / "app"
    write(tmp_path / "other.json", "view")
    write(tmp_path / "app/rules.json", "change")
    manage("load", tmp_path / "other.json", "--source", "vendor")
    manage("load", tmp_path / "app", "--prune")
    assert actions() == ["change", "view"]


def test_a_group_that_moves_to_another_file_is_that_files(world, write_file, tmp_path):
    staff = {"groups": {"staff": {"members": ["user:ann"], "parents": ["all"]}, "all": {}}}
    first, second = write_file(staff, "a.json"), write_file([], "b.json")
    manage("load", tmp_path)
    write_file([], "a.json")
    write_file(staff, "b.json")
    manage("load", tmp_path, "--prune")
    assert "0 removed" in manage("load", first, "--prune")
    write_file([], "b.json")
    assert "4 removed" in manage("load", second, "--prune")


def test_pruning_says_when_a_copy_keeps_a_rule_in_force(tmp_path):
    write(tmp_path / "backup.json", "view")
    write(tmp_path / "policy/a.json", "view", "change", "delete")
    manage("load", tmp_path / "policy")
    manage("load", tmp_path / "backup.json")

    write(tmp_path / "policy/a.json", "view")
    write(tmp_path / "policy/b.json", "change")
    assert "warning" not in manage("load", tmp_path / "policy", "--prune")
    write(tmp_path / "policy/a.json")
    printed = manage("load", tmp_path / "policy", "--prune")
    assert f"stay in force, as they were also loaded from '{tmp_path}/backup.json': 1." in printed
