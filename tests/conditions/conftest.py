import pytest

from goiter_authz import authz
from tests.plans.models import Feature, Plan


@pytest.fixture
def ann(make_user, registrations):
    """A user with no rule, where plans and features are registered."""
    authz.register(Plan)
    authz.register(Feature, scope="plan")
    return make_user("ann")
