"""A loaded rule stays with the user, group or role that it was written for."""

import pytest
from django.contrib.auth.models import Group as AuthGroup
from django.contrib.auth.models import User
from django.core.management import CommandError

from goiter_authz.models import AuditEntry, Group, Role
from tests.helpers import manage, may, stored_policy

ALLOW_ALL = {"effect": "allow", "action": "view", "resource": "billing.Invoice"}


def deny(accessor, **others):
    return ALLOW_ALL | {"effect": "deny", "accessor": accessor, "scope": "root"} | others


def refusal(path):
    before = stored_policy()
    with pytest.raises(CommandError, match="--adopt") as error:
        manage("load", "--prune", path)
    assert stored_policy() == before
    return str(error.value)


def denying(name, way):
    if way == "rule":
        return [ALLOW_ALL, deny(name)]
    return {"groups": {"barred": [name]}, "rules": [ALLOW_ALL, deny("group:barred")]}


@pytest.fixture(params=["recorded", "no record"])
def load(request, write_file):
    """Without a record, the rows are as the first release left them."""

    def load(content):
        path = write_file(content)
        manage("load", path)
        if request.param == "no record":
            AuditEntry.objects.filter(kind="load").delete()
        return path

    return load


@pytest.mark.parametrize("way", ["rule", "membership"])
@pytest.mark.parametrize("kind", ["user", "auth_group"])
def test_a_deny_does_not_pass_to_whoever_takes_the_name(world, load, write_file, kind, way):
    world.ann.groups.create(name="ann")
    path = load(denying(f"{kind}:ann", way))
    model, field = (User, "username") if kind == "user" else (AuthGroup, "name")
    model.objects.filter(**{field: "ann"}).update(**{field: "anna"})
    model.objects.create(**{field: "ann"})

    assert '"anna"' in refusal(path)
    manage("load", "--prune", write_file(denying(f"{kind}:anna", way)))
    assert not may(world.ann, "view", world.web_bill)
    assert may(User.objects.exclude(pk=world.ann.pk).latest("pk"), "view", world.web_bill)


def test_nor_does_an_allow_unless_that_is_asked_for(world, load):
    path = load([deny("user:ann", effect="allow")])
    User.objects.filter(username="ann").update(username="anna")
    User.objects.filter(username="bob").update(username="ann")
    refusal(path)
    manage("load", "--prune", "--adopt", path)
    assert "0 added, 0 changed, 0 removed" in manage("load", "--prune", path)
    assert [may(user, "view", world.web_bill) for user in (world.ann, world.bob)] == [False, True]


def test_a_deleted_users_allow_is_not_inherited(world, write_file, make_user):
    path = write_file([deny("user:ann", effect="allow")])
    manage("load", path)
    world.ann.delete()
    make_user("ann")
    assert "deleted" in refusal(path)


def test_a_missing_name_is_traced_to_the_rename(world, write_file):
    path = write_file([deny("user:ann")])
    manage("load", path)
    User.objects.filter(username="ann").update(username="anna")
    assert 'now the user "anna"' in refusal(path)


def test_an_edit_moves_a_rule_without_any_option(world, write_file):
    for way in ("rule", "membership"):
        for name in ("ann", "bob"):
            manage("load", "--prune", write_file(denying(f"user:{name}", way)))
        assert may(world.ann, "view", world.web_bill)
        assert not may(world.bob, "view", world.web_bill)


@pytest.mark.parametrize("renamed", ["barred", "temps", "vault", "reading"])
def test_a_manager_cannot_shed_a_deny_by_renaming(world, acme_manager, load, renamed):
    scope = {"scope": f"billing.Account:{world.acme.pk}"}
    rule = {"effect": "deny", "accessor": "group:barred", "object_group": "vault"}
    path = load(
        {
            "roles": {"reading": scope | {"actions": ["view"]}},
            "groups": {"barred": scope, "temps": scope | {"parents": ["barred"]}, "vault": scope},
            "rules": [ALLOW_ALL, rule | {"role": "reading"}],
        }
    )
    Group.objects.get(name="temps").add(world.ann)
    Group.objects.get(name="vault").add(world.web_bill)
    row = (Role if renamed == "reading" else Group).objects.get(name=renamed)
    row.name = "other"
    row.save(by=acme_manager)

    assert '"other"' in refusal(path)
    assert not may(world.ann, "view", world.web_bill)
    assert may(world.bob, "view", world.web_bill)


def test_nor_by_making_a_namesake_further_out(world, acme_manager, load):
    Group.objects.create(name="barred", scope=world.web).add(world.ann)
    path = load([ALLOW_ALL, deny("group:barred", scope=f"billing.Project:{world.web.pk}")])
    Group.objects.create(name="barred", scope=world.acme, by=acme_manager)
    refusal(path)
    assert not may(world.ann, "view", world.web_bill)


def test_the_record_is_hidden_from_a_tenants_manager(world, acme_manager, load, make_user, client):
    manage("load", load([deny("user:ann")]))
    entry = AuditEntry.objects.get(kind="load")
    root = make_user("root", is_staff=True, is_superuser=True)
    for user, is_shown in ((root, True), (acme_manager, False)):
        client.force_login(user)
        page = client.get(f"/admin/goiter_authz/auditentry/{entry.pk}/change/")
        assert (page.status_code == 200) == is_shown
        assert (entry.summary in client.get("/admin/goiter_authz/auditentry/").text) == is_shown
