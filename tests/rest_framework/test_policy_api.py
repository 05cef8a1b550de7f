"""The REST API for managing access."""

import pytest
from django.db import connection
from django.test.utils import CaptureQueriesContext

from goiter_authz import authz
from goiter_authz.models import Group, Role, RoleAccess
from tests.helpers import client_for, stored_policy

URL = "/api/access"


@pytest.fixture
def api_client(acme_manager):
    return client_for(acme_manager)


def test_a_manager_builds_access_in_their_tenant(world, api_client):
    acme = f"billing.Account:{world.acme.pk}"

    def made(kind, **body):
        response = api_client.post(f"{URL}/{kind}s/", body)
        assert response.status_code == 201, response.json()
        assert api_client.get(f"{URL}/{kind}s/{response.json()['id']}/").json() == response.json()
        return response.json()

    group = made("group", name="execs", scope=acme, parents=[f"group:{world.staff.pk}"])
    role = made("role", name="reader", scope=acme, actions=["read"])
    member = made("member", group=f"group:{group['id']}", member="user:ann")
    rule = made(
        "rule", accessor=group["parents"][0], action=f"role:{role['id']}", target="billing.Invoice"
    )
    assert rule["scope"] == acme
    ask = {"action": "view", "target": f"billing.Invoice:{world.web_bill.pk}"}
    assert client_for(world.ann).get(f"{URL}/may-i/", ask).json() == {"allowed": True}
    assert (
        api_client.patch(f"{URL}/roles/{role['id']}/", {"actions": ["delete"]}).status_code == 403
    )
    assert api_client.patch(f"{URL}/rules/{rule['id']}/", {"action": "change"}).status_code == 200
    assert api_client.delete(f"{URL}/members/{member['id']}/").status_code == 204
    assert client_for(world.ann).get(f"{URL}/may-i/", ask).json() == {"allowed": False}


def test_another_tenants_policy_is_neither_shown_nor_touched(world, api_client):
    before, theirs = stored_policy(), RoleAccess.objects.get(group=world.rivals)
    for kind in ("groups", "members", "roles", "rules"):
        text = api_client.get(f"{URL}/{kind}/").text
        assert not any(word in text for word in ("rita", "rivals", "far-1"))
        assert client_for(world.ann).get(f"{URL}/{kind}/").status_code == 403
    for tail in (f"groups/{world.rivals.pk}", f"rules/{theirs.pk}", "rules/x", f"rules/{'9' * 30}"):
        assert {
            m(f"{URL}/{tail}/").status_code
            for m in (api_client.get, api_client.patch, api_client.delete)
        } == {404}
    rule = {
        "accessor": "user:ann",
        "action": "view",
        "target": f"billing.Invoice:{world.web_bill.pk}",
    }
    for kind, body, status in (
        ("groups", {"name": "x", "scope": "root"}, 403),
        ("groups", {"name": "staff", "scope": f"billing.Account:{world.acme.pk}"}, 400),
        ("groups", {"name": "x", "scope": f"billing.Account:{world.globex.pk}"}, 400),
        (
            "groups",
            {"name": "x", "scope": f"billing.Account:{world.acme.pk}", "metadata": ["\0"]},
            400,
        ),
        ("members", {"group": f"group:{world.rivals.pk}", "member": "user:boss"}, 400),
        ("rules", rule | {"target": f"billing.Invoice:{world.far_bill.pk}"}, 400),
        ("rules", rule | {"accessor": "user:an"}, 400),
        ("rules", rule | {"conditions": [{"nope": 1}]}, 400),
        ("rules", rule | {"action": "delete"}, 403),
        ("rules", rule | {"priority": 1}, 403),
    ):
        assert api_client.post(f"{URL}/{kind}/", body).status_code == status, body
    assert stored_policy() == before


def test_may_i_tells_a_missing_object_from_a_hidden_one_in_no_way(world, api_client):
    for key in (world.far_bill.pk, 99999):
        ask = {"action": "view", "target": f"billing.Invoice:{key}"}
        assert api_client.get(f"{URL}/may-i/", ask).json() == {"allowed": False}
    for ask in ({}, {"action": "*"}, {"action": "view", "target": "no.Such"}):
        assert api_client.get(f"{URL}/may-i/", ask).status_code == 400


@pytest.mark.parametrize(
    "url",
    [f"{URL}/{kind}/" for kind in ("groups", "members", "roles", "rules")]
    + [
        f"/admin/goiter_authz/{m}/"
        for m in ("group", "groupmember", "role", "roleaccess", "auditentry")
    ],
)
def test_a_list_makes_no_query_a_row(world, acme_manager, client, make_user, url):
    client.force_login(acme_manager)
    counts = []
    for batch in ("a", "b"):
        for number in range(4):
            group = Group.objects.create(name=f"{batch}{number}", scope=world.web)
            role = Role.objects.create(name=group.name, scope=world.app)
            group.add(make_user(group.name), world.web_bill)
            group.add_parent(world.staff)
            authz.grant(group, ["view", role], [world.web_bill, world.staff])
        client.get(url)
        with CaptureQueriesContext(connection) as queries:
            assert client.get(url).status_code == 200
        counts.append(len(queries))
    assert counts[0] == counts[1]
