from benchmarks.shop.models import Account, Folder, Invoice, Project
from goiter_authz import authz

authz.register(Account)
authz.register(Project, scope="account")
authz.register(Folder, scope=("parent", "project"))
authz.register(Invoice, scope="project", owner="owner")
