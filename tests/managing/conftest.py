import pytest

from goiter_authz import authz
from goiter_authz.models import Group


@pytest.fixture
def boss(w, user):
    """Manages Acme, and holds view and change there. Globex has a group and a user of its own."""
    w.boss = user("boss", is_staff=True)
    w.staff, w.rivals = (
        Group.objects.create(name=name, scope=scope)
        for name, scope in (("staff", w.acme), ("rivals", w.globex))
    )
    w.rivals.add(user("rita", email="rita@example.com"))
    authz.grant(w.rivals, "view", w.far_bill)
    authz.grant(w.boss, ["manage_access", "view", "change"], authz.EVERYTHING, scope=w.acme)
    return w.boss
