from types import SimpleNamespace

import pytest

from goiter_authz import authz
from tests.sharing.models import Binder
from tests.zoo.models import Org, Team


@pytest.fixture
def site(make_user):
    """Ann manages Acme and Gus manages Globex. Eve may edit Acme's things, and manages nothing."""
    site = SimpleNamespace(
        **{name: make_user(name, is_staff=True) for name in ("ann", "gus", "eve")}
    )
    site.acme, site.globex = (Org.objects.create(code=code) for code in ("acme", "globex"))
    site.red, site.blue = (Team.objects.create(org=site.acme) for _ in range(2))
    site.far = Team.objects.create(org=site.globex)
    site.own, site.shared = Binder.objects.create(), Binder.objects.create()
    site.own.teams.add(site.red)
    site.shared.teams.add(site.red, site.far)
    authz.grant(site.ann, ["*", "manage_access"], authz.EVERYTHING, scope=site.acme)
    authz.grant(site.gus, ["*", "manage_access"], authz.EVERYTHING, scope=site.globex)
    authz.grant(site.eve, "*", authz.EVERYTHING, scope=site.acme)
    return site
