from goiter_authz import authz
from tests.sharing.models import Binder, Card, Flyer, Pin, Remark, Sheet, Star, Topic
from tests.zoo.models import Org, Shelf, Team

authz.register(Binder, scope=("teams", "orgs", "shelf"), owner="author")
authz.register(Sheet, scope=("binder", "team"), owner="author", owner_must_be_member=True)
authz.register(Topic, scope=("broader", "binders"))
authz.register(Remark, scope=authz.ViaGeneric("parent", Org, Team, Binder, Remark))
authz.register(Pin, scope=authz.ViaGeneric("parent", Org, Shelf))
authz.register(Star, scope=authz.ViaGeneric("parent", Org, Team))
authz.register(Card)
authz.register(Flyer, scope=("teams", authz.ViaGeneric("parent", Org)))
