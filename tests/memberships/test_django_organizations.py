"""The real models of django-organizations, guarded as they are."""

from types import SimpleNamespace

import pytest
from django.core import checks
from django.db.models import Q
from organizations.models import Organization, OrganizationOwner, OrganizationUser
from organizations.utils import create_organization

from goiter_authz import authz
from goiter_authz.models import Group, GroupMember, Role, RoleAccess
from tests.helpers import may


@pytest.fixture
def orgs(make_user, registrations):
    authz.register(Organization)
    authz.register(OrganizationUser, scope="organization")
    active = Q(organization__is_active=True)
    paths = {"user": "user", "scope": "organization"}
    authz.register_membership(OrganizationUser, **paths, where=active, actions=["view"])
    authz.register_membership(
        OrganizationUser,
        **paths,
        where=active & Q(is_admin=True),
        actions=["add", "change", "manage_access"],
    )
    authz.register_membership(
        OrganizationOwner,
        user="organization_user__user",
        scope="organization",
        where=active,
        actions=["*", "manage_access"],
    )

    orgs = SimpleNamespace(**{name: make_user(name) for name in ("olga", "ada", "max", "gina")})
    orgs.acme = create_organization(orgs.olga, "Acme")
    orgs.globex = create_organization(orgs.gina, "Globex")
    orgs.acme.add_user(orgs.ada, is_admin=True)
    orgs.acme.add_user(orgs.max)
    yield orgs
    assert not any(table.objects.exists() for table in (Group, GroupMember, Role, RoleAccess))


def test_members_view_administrators_change_and_the_owner_deletes(orgs):
    def users_who_may(action):
        users = (orgs.olga, orgs.ada, orgs.max, orgs.gina)
        return [user.username for user in users if may(user, action, orgs.acme)]

    assert checks.run_checks(tags=["goiter_authz"]) == []
    assert users_who_may("view") == ["olga", "ada", "max"]
    assert users_who_may("change") == ["olga", "ada"]
    assert users_who_may("delete") == ["olga"]
    assert list(authz.scopes_for(orgs.max, Organization)) == [orgs.acme]
    assert 'user "ada" is a member of organization "Acme" by organization user' in str(
        authz.explain(orgs.ada, "change", orgs.acme)
    )

    orgs.acme.remove_user(orgs.max)
    assert users_who_may("view") == ["olga", "ada"]
    Organization.objects.update(is_active=False)
    assert users_who_may("view") == []


def test_its_own_methods_promote_nobody(orgs):
    adas_row = OrganizationUser.objects.get(user=orgs.ada)
    with pytest.raises(authz.AccessDenied), authz.acting_as(orgs.max):
        orgs.globex.add_user(orgs.max)
    with pytest.raises(authz.AccessDenied, match="do not hold"), authz.acting_as(orgs.ada):
        orgs.acme.change_owner(adas_row)
    with pytest.raises(authz.AccessDenied), authz.acting_as(orgs.ada):
        OrganizationUser.objects.filter(user=orgs.olga).update(user=orgs.gina)
    assert not may(orgs.ada, "delete", orgs.acme)

    with authz.acting_as(orgs.ada):
        orgs.acme.add_user(orgs.gina)
    with authz.acting_as(orgs.olga):
        orgs.acme.change_owner(adas_row)
    assert may(orgs.gina, "view", orgs.acme)
    assert may(orgs.ada, "delete", orgs.acme)
