"""Which models are guarded. This file is imported at start-up."""

from example_project.billing.models import Account, Folder, Invoice, Note, Project
from goiter_authz import authz

authz.register(Account)
authz.register(Project, scope="account")
authz.register(Folder, scope=("parent", "project"))
authz.register(Invoice, scope=("folder", "project"), owner="created_by")
authz.register(Note, scope=authz.ViaGroup(Project), owner="author", owner_must_be_member=True)
