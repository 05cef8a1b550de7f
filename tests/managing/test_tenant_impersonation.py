"""A rule in a tenant reaches user rows only where those lie in one, as a UuidUser's does."""

import pytest
from django.contrib.auth import get_user_model
from django.contrib.auth.models import Group as AuthGroup
from django.contrib.auth.models import Permission

from example_project.billing.models import Invoice
from goiter_authz import authz
from goiter_authz.authz import EVERYTHING, ROOT
from goiter_authz.models import Group
from tests.answers import may
from tests.people.models import Firm

pytestmark = pytest.mark.skipif(
    not hasattr(get_user_model(), "firm"), reason="test_user_models.py runs it"
)


def by_auth_group(w, person):
    person.groups.add(team := AuthGroup.objects.create(name="team"))
    authz.grant(team, "view", w.far_bill)


OUTSIDE = {
    "rule": lambda w, person: authz.grant(person, "view", w.far_bill),
    "root rule": lambda w, person: authz.grant(person, "view", Invoice, scope=ROOT),
    "group": lambda w, person: Group.objects.of(w.far).add(person),
    "parent": lambda w, person: Group.objects.of(person.firm).add_parent(
        Group.objects.create(name="all")
    ),
    "auth group": by_auth_group,
    "ownership": lambda w, person: Invoice.objects.create(project=w.far, created_by=person),
    "permission": lambda w, person: person.user_permissions.add(Permission.objects.first()),
}


@pytest.mark.parametrize("holding", OUTSIDE)
def test_it_reaches_nobody_who_holds_anything_outside(w, user, registrations, holding):
    authz.register(Firm)
    authz.register(get_user_model(), scope="firm")
    firm = Firm.objects.create()
    person = user("eve", firm=firm)
    authz.grant(w.ann, "impersonate", EVERYTHING, scope=firm)
    authz.grant(w.bob, "impersonate", person)
    Group.objects.of(firm).add(person)
    authz.grant(person, "view", firm)
    assert may(w.ann, "impersonate", person) and may(w.bob, "impersonate", person)
    OUTSIDE[holding](w, person)
    assert not (may(w.ann, "impersonate", person) or may(w.bob, "impersonate", person))
