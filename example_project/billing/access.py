"""Which models are guarded. This file is imported at start-up."""

from django.contrib.auth import get_user_model
from django.contrib.auth.base_user import AbstractBaseUser
from django.db.models import Q
from django.http import HttpRequest

from example_project.billing.models import Account, Contract, Folder, Invoice, Note, Project, Seat
from goiter_authz import authz

authz.register(get_user_model())  # so that a rule can allow impersonating one
authz.register(Account)
authz.register(Project, scope="account")
authz.register(Contract, scope="account")
authz.register(Folder, scope=("parent", "project"))
authz.register(Invoice, scope=("folder", "project"), owner="created_by")
authz.register(Note, scope=authz.ViaGroup(Project), owner="author", owner_must_be_member=True)

authz.register_membership(
    Seat, user="user", scope="account", where=Q(active=True), actions=["view"], role="role"
)
authz.register_membership(
    Seat,
    user="user",
    scope="account",
    where=Q(active=True, is_admin=True),
    actions=["*", "manage_access"],
)


def passed_second_factor(request: HttpRequest) -> bool:
    """A real project asks its two-factor package, or sets this key once a code is confirmed."""
    return request.session.get("passed_second_factor") is True


authz.register_context("mfa", "bool", from_request=passed_second_factor)


@authz.query_rule(Invoice, actions=["approve"])
def leads_approve_small_invoices(user: AbstractBaseUser) -> Q:
    return Q(project__lead=user, amount__lt=1000)
