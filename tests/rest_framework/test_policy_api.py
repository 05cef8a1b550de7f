"""The REST API for managing access."""

import pytest
from django.db import connection
from django.test.utils import CaptureQueriesContext

from goiter_authz import authz
from goiter_authz.models import Group, Role, RoleAccess
from tests.rest_framework.harness import client_for
from tests.writes.test_validation import policy

URL = "/api/access"


@pytest.fixture
def api(boss):
    return client_for(boss)


def test_a_manager_builds_access_in_their_tenant(w, api):
    acme = f"billing.Account:{w.acme.pk}"

    def made(kind, **body):
        response = api.post(f"{URL}/{kind}s/", body)
        assert response.status_code == 201, response.json()
        assert api.get(f"{URL}/{kind}s/{response.json()['id']}/").json() == response.json()
        return response.json()

    group = made("group", name="execs", scope=acme, parents=[f"group:{w.staff.pk}"])
    role = made("role", name="reader", scope=acme, actions=["read"])
    member = made("member", group=f"group:{group['id']}", member="user:ann")
    rule = made(
        "rule", accessor=group["parents"][0], action=f"role:{role['id']}", target="billing.Invoice"
    )
    assert rule["scope"] == acme
    ask = {"action": "view", "target": f"billing.Invoice:{w.web_bill.pk}"}
    assert client_for(w.ann).get(f"{URL}/may-i/", ask).json() == {"allowed": True}
    assert api.patch(f"{URL}/roles/{role['id']}/", {"actions": ["delete"]}).status_code == 403
    assert api.patch(f"{URL}/rules/{rule['id']}/", {"action": "change"}).status_code == 200
    assert api.delete(f"{URL}/members/{member['id']}/").status_code == 204
    assert client_for(w.ann).get(f"{URL}/may-i/", ask).json() == {"allowed": False}


def test_another_tenants_policy_is_neither_shown_nor_touched(w, api):
    before, theirs = policy(), RoleAccess.objects.get(group=w.rivals)
    for kind in ("groups", "members", "roles", "rules"):
        text = api.get(f"{URL}/{kind}/").text
        assert not any(word in text for word in ("rita", "rivals", "far-1"))
        assert client_for(w.ann).get(f"{URL}/{kind}/").status_code == 403
    for tail in (f"groups/{w.rivals.pk}", f"rules/{theirs.pk}", "rules/x", f"rules/{'9' * 30}"):
        assert {m(f"{URL}/{tail}/").status_code for m in (api.get, api.patch, api.delete)} == {404}
    rule = {"accessor": "user:ann", "action": "view", "target": f"billing.Invoice:{w.web_bill.pk}"}
    for kind, body, status in (
        ("groups", {"name": "x", "scope": "root"}, 403),
        ("groups", {"name": "staff", "scope": f"billing.Account:{w.acme.pk}"}, 400),
        ("groups", {"name": "x", "scope": f"billing.Account:{w.globex.pk}"}, 400),
        ("groups", {"name": "x", "scope": f"billing.Account:{w.acme.pk}", "metadata": ["\0"]}, 400),
        ("members", {"group": f"group:{w.rivals.pk}", "member": "user:boss"}, 400),
        ("rules", rule | {"target": f"billing.Invoice:{w.far_bill.pk}"}, 400),
        ("rules", rule | {"accessor": "user:an"}, 400),
        ("rules", rule | {"conditions": [{"nope": 1}]}, 400),
        ("rules", rule | {"action": "delete"}, 403),
        ("rules", rule | {"priority": 1}, 403),
    ):
        assert api.post(f"{URL}/{kind}/", body).status_code == status, body
    assert policy() == before


def test_may_i_tells_a_missing_object_from_a_hidden_one_in_no_way(w, api):
    for key in (w.far_bill.pk, 99999):
        ask = {"action": "view", "target": f"billing.Invoice:{key}"}
        assert api.get(f"{URL}/may-i/", ask).json() == {"allowed": False}
    for ask in ({}, {"action": "*"}, {"action": "view", "target": "no.Such"}):
        assert api.get(f"{URL}/may-i/", ask).status_code == 400


@pytest.mark.parametrize(
    "url",
    [f"{URL}/{kind}/" for kind in ("groups", "members", "roles", "rules")]
    + [
        f"/admin/goiter_authz/{m}/"
        for m in ("group", "groupmember", "role", "roleaccess", "auditentry")
    ],
)
def test_a_list_makes_no_query_a_row(w, boss, client, user, url):
    client.force_login(boss)
    counts = []
    for batch in ("a", "b"):
        for number in range(4):
            group = Group.objects.create(name=f"{batch}{number}", scope=w.web)
            role = Role.objects.create(name=group.name, scope=w.app)
            group.add(user(group.name), w.web_bill)
            group.add_parent(w.staff)
            authz.grant(group, ["view", role], [w.web_bill, w.staff])
        client.get(url)
        with CaptureQueriesContext(connection) as queries:
            assert client.get(url).status_code == 200
        counts.append(len(queries))
    assert counts[0] == counts[1]
