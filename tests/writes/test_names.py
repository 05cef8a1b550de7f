"""Having the right name is not enough to get a file's rules, or to be rid of them."""

import pytest
from django.contrib.auth.models import Group as AuthGroup
from django.contrib.auth.models import User
from django.core.management import CommandError
from django.db.models import Value
from django.db.models.functions import Concat

from goiter_authz import authz
from goiter_authz.authz import AccessDenied, PolicyError, PolicyWarning
from goiter_authz.models import Group, Role
from tests.helpers import manage, may, refused, stored_policy
from tests.zoo.models import Org


def rule(effect, action, **others):
    return {"effect": effect, "action": action, "resource": "billing.Invoice", **others}


@pytest.fixture
def acme(world):
    return f"billing.Account:{world.acme.pk}"


def rename(row, name, **options):
    row.name = name
    row.save(**options)


def load_is_refused(*arguments):
    before = stored_policy()
    with pytest.raises(CommandError, match="--adopt"):
        manage("load", *arguments)
    assert stored_policy() == before


# Loads


@pytest.fixture
def loaded(world, acme, write_file):
    """Acme's payers may delete invoices, which its manager may not. Its interns have no rule."""
    path = write_file(
        {
            "groups": {"payers": {"scope": acme}, "interns": {"scope": acme}},
            "rules": [rule("allow", "delete", accessor="group:payers")],
        }
    )
    manage("load", path)
    return path


@pytest.mark.parametrize("usurper", ["new", "loaded"])
@pytest.mark.parametrize("removal", ["rename", "delete"])
def test_a_manager_cannot_put_her_group_in_a_loaded_ones_place(
    world, acme_manager, loaded, usurper, removal
):
    payers = Group.objects.get(name="payers")
    if removal == "rename":
        rename(payers, "old", by=acme_manager)
    else:
        payers.delete(by=acme_manager)
    if usurper == "new":
        hers = Group.objects.create(name="payers", scope=world.acme, by=acme_manager)
    else:
        hers = Group.objects.get(name="interns")
        rename(hers, "payers", by=acme_manager, update_fields=["name"])
    hers.add(acme_manager, by=acme_manager)

    load_is_refused(loaded)
    assert not may(acme_manager, "delete", world.web_bill)
    hers.delete()
    manage("load", "--prune", loaded)
    Group.objects.get(name="payers").add(world.ann)
    assert may(world.ann, "delete", world.web_bill)


def test_nor_in_the_place_of_one_that_a_file_only_names(world, acme, acme_manager, write_file):
    payers = Group.objects.create(name="payers", scope=world.acme, by=acme_manager)
    path = write_file([rule("allow", "delete", accessor="group:payers", scope=acme)])
    assert "1 added" in manage("load", path)
    rename(payers, "old", by=acme_manager)
    hers = Group.objects.create(name="payers", scope=world.acme, by=acme_manager)
    hers.add(acme_manager, by=acme_manager)
    load_is_refused(path)
    assert not may(acme_manager, "delete", world.web_bill)


def test_a_load_adds_nothing_to_a_managers_group_or_role(world, acme, acme_manager, write_file):
    Role.objects.create(name="clerk", scope=world.acme, by=acme_manager)
    staff = {"staff": {"scope": acme}}
    clerk = {"clerk": {"scope": acme, "actions": []}}
    for content in (
        {"roles": {"clerk": {"scope": acme, "actions": ["delete"]}}},
        {"roles": {"clerk": {"scope": acme, "includes": ["a"]}, "a": {"actions": ["delete"]}}},
        {"roles": clerk | {"lead": {"scope": acme, "includes": ["clerk"]}}},
        {"groups": {"staff": {"scope": acme, "parents": ["top"]}, "top": {}}},
        {"groups": {"staff": {"scope": acme, "members": [f"billing.Invoice:{world.web_bill.pk}"]}}},
        {"groups": staff, "rules": [rule("allow", "delete", object_group="staff")]},
    ):
        load_is_refused(write_file(content))
    assert "0 added" in manage("load", write_file({"groups": staff, "roles": clerk}))


def test_what_no_tenants_manager_could_have_made_is_adopted(world, acme, write_file):
    Group.objects.create(name="auditors").add(world.ann)
    Group.objects.of(world.acme).add(world.bob)
    content = {
        "groups": {"auditors": {}, "@own": {"scope": acme}},
        "rules": [
            rule("allow", "view", accessor=f"group:{name}", scope=acme)
            for name in ("auditors", "@own")
        ],
    }
    manage("load", write_file(content))
    assert may(world.ann, "view", world.web_bill)
    assert may(world.bob, "view", world.web_bill)


def test_adopting_is_asked_for_once(world, acme, write_file):
    Group.objects.create(name="staff", scope=world.acme).add(world.ann)
    for actions, options in ((["view"], ["--adopt"]), (["view", "change"], [])):
        rules = [rule("allow", actions, accessor="group:staff")]
        manage("load", *options, write_file({"groups": {"staff": {"scope": acme}}, "rules": rules}))
    assert may(world.ann, "change", world.web_bill)


# File stores


@pytest.fixture
def use_rules(write_file, file_store):
    return lambda *rules: file_store(write_file(list(rules)), tables=True)


@pytest.fixture
def named_users(world, make_user, use_rules, registrations):
    """Ann is denied, Cy is allowed, and all may edit and add users."""
    authz.register(User)
    use_rules(
        rule("allow", "view"),
        rule("deny", "view", accessor="user:ann", scope="root"),
        rule("allow", "delete", accessor="user:cy", scope="root"),
        {"effect": "allow", "action": ["view", "add", "change"], "resource": "auth.User"},
    )


def by_save(user, name):
    user.username = name
    user.save()


def by_saving_an_expression(user, name):
    user.username = Concat(Value(name), Value(""))
    user.save(update_fields=["username"])


def by_guarded_update(user, name):
    with authz.acting_as(user):
        User.objects.filter(pk=user.pk).update(username=Concat(Value(name), Value("")))


def by_guarded_bulk_update(user, name):
    with authz.acting_as(user):
        user.username = name
        User.objects.bulk_update([user], ["username"])


@pytest.mark.parametrize(
    "renamer", [by_save, by_saving_an_expression, by_guarded_update, by_guarded_bulk_update]
)
def test_a_user_neither_sheds_a_deny_nor_picks_up_an_allow(world, named_users, renamer):
    for user, name in ((world.ann, "anna"), (world.ann, "Ann"), (world.bob, "cy")):
        with pytest.raises(PolicyError, match="rule file"):
            renamer(user, name)
        user.refresh_from_db()
    assert not may(world.ann, "view", world.web_bill)
    assert not may(world.bob, "delete", world.web_bill)
    renamer(world.bob, "robert")
    assert User.objects.filter(username="robert").exists()


def test_a_guarded_write_cannot_make_a_user_whom_a_file_allows(world, named_users, make_user):
    with pytest.raises(AccessDenied, match="rule file"), authz.acting_as(world.bob):
        User.objects.bulk_create([User(username="cy")])
    with authz.acting_as(world.bob):
        make_user("dee")
    assert may(make_user("cy"), "delete", world.web_bill)


def test_the_admin_refuses_the_rename(world, named_users, make_user, client):
    client.force_login(make_user("root", is_staff=True, is_superuser=True))
    form = {"is_active": "on", "date_joined_0": "2020-01-01", "date_joined_1": "10:00"}
    for user, status in ((world.ann, 403), (world.bob, 302)):
        url = f"/admin/auth/user/{user.pk}/change/"
        assert client.post(url, form | {"username": "other"}).status_code == status
    assert not may(User.objects.get(username="ann"), "view", world.web_bill)


def test_a_rename_goes_through_once_the_file_has_both_names(world, use_rules):
    denies = [rule("deny", "view", accessor=f"user:{name}", scope="root") for name in ("ann", "x")]
    use_rules(rule("allow", "view"), *denies)
    by_save(world.ann, "x")
    assert not may(world.ann, "view", world.web_bill)


def test_a_deny_outlasts_its_user_and_a_vacant_allow_warns(world, named_users, make_user):
    world.ann.delete()
    assert not may(make_user("ann"), "view", world.web_bill)
    with pytest.warns(PolicyWarning, match="whoever takes that name"):
        make_user("cy").delete()
    with pytest.warns(PolicyWarning, match="whoever takes that name"):
        by_save(make_user("cy"), "cyril")


def test_groups_and_roles_keep_the_names_that_denies_use(world, acme, use_rules):
    temps = AuthGroup.objects.create(name="temps")
    rows = [
        temps,
        Group.objects.create(name="barred", scope=world.acme),
        Group.objects.create(name="vault", scope=world.acme),
        Role.objects.create(name="risky", actions=["delete"]),
    ]
    use_rules(
        rule("deny", "view", accessor="auth_group:temps", scope="root"),
        rule("deny", "view", accessor="group:barred", scope=f"billing.Project:{world.web.pk}"),
        rule("deny", "view", object_group={"group": "vault", "scope": acme}),
        {"effect": "deny", "role": "risky", "resource": "*"},
    )
    for row in rows:
        with refused("rule file"):
            rename(row, "other")
        with refused("rule file"), authz.acting_as(world.ann):
            type(row).objects.filter(pk=row.pk).update(name="other")
        row.refresh_from_db()
        assert row.name != "other"

    spare = Group.objects.create(name="spare")
    with refused("rule file"):  # at ROOT, it would take the deny away from Acme's group
        rename(spare, "barred")
    for name in ("barred", "vault"):
        rename(Group.objects.create(name=name, scope=world.globex), f"not {name}")


def test_a_guarded_write_cannot_change_the_key_that_a_deny_names(world, use_rules):
    org = Org.objects.create(code="acme")
    use_rules(
        {"effect": "allow", "action": "*", "resource": "zoo.Org"},
        {"effect": "deny", "action": "delete", "resource": "*", "scope": "zoo.Org:acme"},
    )
    with pytest.raises(AccessDenied), authz.acting_as(world.ann):
        Org.objects.filter(pk="acme").update(code="free")
    with pytest.raises(AccessDenied), authz.acting_as(world.ann):
        org.code = "free"
        org.save()
    with authz.acting_as(world.ann):
        Org.objects.create(code="other")
    assert sorted(Org.objects.values_list("code", flat=True)) == ["acme", "other"]


def test_a_refused_rename_does_not_print_the_old_name(world, write_file, file_store):
    rule = {"resource": "billing.Invoice", "action": ["view"], "effect": "deny"}
    file_store(write_file([rule | {"accessor": "user:bob", "scope": "root"}]))
    world.bob.username = "robert"
    with pytest.raises(authz.PolicyError, match="cannot be renamed") as caught:
        world.bob.save()
    assert "bob" not in str(caught.value)
    world.ann.username = "anne"
    world.ann.save()
