"""The system check warns of exactly those isolation levels at which a race goes wrong."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pytest
from django.core import checks
from django.db import OperationalError, connection, transaction

from example_project.billing.models import Invoice
from goiter_authz import authz
from goiter_authz.models import Group, RoleAccess
from tests.helpers import only_on
from tests.zoo.models import Tag

pytestmark = [pytest.mark.django_db(transaction=True), only_on("postgresql", "mysql")]


@pytest.fixture
def set_options():
    options = connection.settings_dict["OPTIONS"]
    before = dict(options)

    def set_options(**values):
        options.update(values)
        connection.close()

    yield set_options
    options.clear()
    set_options(**before)


def option_for(level):
    if connection.vendor == "mysql":
        return level
    from django.db.backends.postgresql.psycopg_any import IsolationLevel

    return IsolationLevel[level.upper().replace(" ", "_")]


def warnings():
    messages = checks.run_checks(tags=["goiter_authz", checks.Tags.database], databases=["default"])
    return [message.msg for message in messages if message.id == "goiter_authz.W011"]


def on_another_connection(job):
    def run():
        try:
            return job()
        finally:
            connection.close()

    with ThreadPoolExecutor(1) as pool:
        return pool.submit(run).result()


def overtake(slow_write, quick_write):
    """The quick write commits after the slow one's transaction has first read."""
    with suppress(authz.PolicyError, OperationalError), transaction.atomic():
        Tag.objects.count()
        on_another_connection(quick_write)
        slow_write()


def a_delete_misses_a_rule(world):
    key = world.web_bill.pk
    overtake(world.web_bill.delete, lambda: authz.grant(world.ann, "view", world.web_bill))
    return RoleAccess.objects.exists() and not Invoice.objects.filter(pk=key).exists()


def links_form_a_cycle(world):
    a, b = (Group.objects.create(name=name, scope=world.acme) for name in "ab")
    overtake(lambda: a.add_parent(b), lambda: b.add_parent(a))
    assert b.parents.exists()
    return a.parents.exists()


def a_check_sees_an_uncommitted_grant(world):
    with transaction.atomic():
        authz.grant(world.bob, "view", world.far_bill)
        is_allowed = on_another_connection(lambda: authz.can(world.bob, "view", world.far_bill))
        transaction.set_rollback(True)
    return is_allowed


@pytest.mark.parametrize(
    "level", ["read uncommitted", "read committed", "repeatable read", "serializable"]
)
def test_the_warning_names_what_goes_wrong(world, set_options, level):
    set_options(isolation_level=option_for(level))
    said = " ".join(warnings())
    assert a_delete_misses_a_rule(world) == ("a delete can miss a rule" in said)
    assert links_form_a_cycle(world) == ("cycle" in said)
    assert a_check_sees_an_uncommitted_grant(world) == ("rolled back" in said)


def test_the_level_that_the_server_chooses_is_found(set_options):
    assert warnings() == []
    if connection.vendor == "mysql":
        command = "SET SESSION TRANSACTION ISOLATION LEVEL REPEATABLE READ"
        set_options(isolation_level=None, init_command=command)
    else:
        set_options(options=r"-c default_transaction_isolation=repeatable\ read")
    (warning,) = warnings()
    assert "REPEATABLE READ" in warning
