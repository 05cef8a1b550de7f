"""Who may sign in as whom."""

from django.contrib.auth.models import User

from example_project.billing.models import Account
from example_project.billing.seed import seed
from goiter_authz import authz
from goiter_authz.authz import EVERYTHING, ROOT
from goiter_authz.models import AuditEntry
from tests.helpers import may


def test_a_root_rule_reaches_everyone_but_a_superuser(world, make_user, example_settings):
    authz.grant(world.ann, "*", EVERYTHING, scope=ROOT)
    assert not may(world.ann, "impersonate", world.bob)
    authz.grant(world.ann, "impersonate", User, scope=ROOT, priority=99)
    assert may(world.ann, "impersonate", world.bob)
    assert not may(world.ann, "impersonate", make_user("root", is_superuser=True))
    assert not authz.can(world.ann, "impersonate", User)


def test_support_signs_in_as_a_user_and_the_audit_knows(db, client, example_settings):
    seed()
    people = {each.username: each for each in User.objects.all()}
    people["root"] = User.objects.create(username="root", is_superuser=True)

    def become(name):
        return client.post("/hijack/acquire/", {"user_pk": people[name].pk}).status_code

    client.force_login(people["ada"])
    assert become("fred") == 403
    client.force_login(people["sam"])
    assert ">ada</button>" in client.get("/").text
    assert (become("root"), become("sam"), become("ada")) == (403, 403, 302)
    authz.grant(people["ada"], "impersonate", User, scope=ROOT)
    assert become("gina") == 403
    AuditEntry.objects.filter(kind="roleaccess").delete()
    scope = f"billing.Account:{Account.objects.get(name='Acme').pk}"
    client.post("/admin/goiter_authz/group/add/", {"name": "new", "scope": scope})
    client.post("/hijack/release/")
    found = AuditEntry.objects.filter(actor="sam", acting_as="ada", scope_name='account "Acme"')
    assert [each.change for each in found.order_by("pk")] == ["started", "added", "ended"]
    become("ada")
    client.post("/admin/logout/")
    assert found.filter(change="ended").count() == 2
