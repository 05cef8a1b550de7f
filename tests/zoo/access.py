from django.contrib.auth import get_user_model

from goiter_authz import authz
from goiter_authz._core import registry
from tests.zoo.models import Contract, Doc, Memo, Org, Page, Shelf, Team

# The example registers its users. Most projects do not, so most tests do not.
del registry.registrations[get_user_model()]

authz.register(Org)
authz.register(Team, scope="org", owner="lead")
authz.register(Shelf, scope=("parent", "team"))
authz.register(
    Doc, scope=("shelf", "team"), owner=("author", "editors", "crew"), attributes=["is_long"]
)
authz.register(Contract, scope="org")
authz.register(Memo, scope=authz.ViaGroup(Team), owner="author_id", owner_must_be_member=True)
authz.register(Page, scope="doc__team", owner="doc__author")
