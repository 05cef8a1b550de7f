"""Run by test_locations.py with an empty database: django-tenants, with users who are shared."""

import pickle
import sys
from concurrent.futures import ThreadPoolExecutor

import dj_database_url
import django
import pytest
from django.conf import settings
from django.core import checks
from django.core.management import call_command
from django.db import connection
from django.test import override_settings
from django.test.utils import CaptureQueriesContext

SHARED_APPS = [
    "django_tenants",
    "tests.databases.customers",
    "django.contrib.contenttypes",
    "django.contrib.auth",
]
TENANT_APPS = ["django.contrib.contenttypes", "goiter_authz", "example_project.billing"]


def swap_content_types(*models):
    """Gives two models each other's ids, as schemas that were made at different times can have."""
    from django.contrib.contenttypes.models import ContentType

    first, second = (ContentType.objects.get_for_model(model) for model in models)
    for row, name in (first, "spare"), (second, first.model), (first, second.model):
        ContentType.objects.filter(pk=row.pk).update(model=name)
    ContentType.objects.clear_cache()


def main():
    from django_tenants.utils import schema_context as at

    from example_project.billing.models import Account, Invoice, Project
    from goiter_authz import authz
    from tests.databases import stories
    from tests.databases.customers.models import Customer

    for name in ("left", "right"):
        Customer(schema_name=name).save(verbosity=0)
    with at("right"):
        swap_content_types(Invoice, Project)
    stories.populate(at)
    for story in stories.FOR_EVERY_PROJECT:
        story(at)

    with at("left"):
        left = stories.read()
    with at("right"):
        right = stories.read()
        authz.grant(right.ann, "print", right.bill.project)
        assert authz.can(left.ann, "print", right.bill.project)  # she is one row in both
    with at("left"), authz.cached():
        assert authz.can(left.ann, "view", pickle.loads(pickle.dumps(left.bill)))
        assert not authz.can(left.ann, "view", pickle.loads(pickle.dumps(right.bill)))
        Account.objects.count()  # django-tenants sets the search path again for this
        with CaptureQueriesContext(connection) as queries:
            assert authz.can(left.ann, "view", left.bill)
        assert len(queries) == 0

    def check_in_another_thread():
        with ThreadPoolExecutor(1) as pool:
            pool.submit(check_on_the_left).result()

    def check_on_the_left():
        connection.set_schema("left")
        assert authz.can(left.ann, "view", left.bill)
        assert not authz.can(left.ann, "print", left.bill.project)
        connection.close()

    # The other thread fills Django's cache of content types with the ids of its own schema.
    with at("right"):
        check_in_another_thread()
        assert not authz.can(right.ann, "print", right.bill)
        assert authz.can(right.ann, "print", right.bill.project)

    def found():
        return {message.id for message in checks.run_checks(tags=["goiter_authz"])}

    assert found() == {"goiter_authz.W012"}  # the example registers the shared user model
    with at("left"), override_settings(TENANT_APPS=["example_project.billing"]):
        assert found() == {"goiter_authz.E020"}
        assert not authz.can(left.ann, "view", left.bill)
        with pytest.raises(authz.NotListable, match="TENANT_APPS"):
            authz.permitted(left.ann, "publish", Invoice).exists()


if __name__ == "__main__":
    database = dj_database_url.parse(sys.argv[1], engine="django_tenants.postgresql_backend")
    settings.configure(
        DATABASES={"default": database},
        DATABASE_ROUTERS=["django_tenants.routers.TenantSyncRouter"],
        SHARED_APPS=SHARED_APPS,
        TENANT_APPS=TENANT_APPS,
        INSTALLED_APPS=list(dict.fromkeys(SHARED_APPS + TENANT_APPS)),
        TENANT_MODEL="customers.Customer",
        TENANT_DOMAIN_MODEL="customers.Domain",
        AUTHENTICATION_BACKENDS=["goiter_authz.backends.AuthzModelBackend"],
        DEFAULT_AUTO_FIELD="django.db.models.BigAutoField",
    )
    django.setup()
    call_command("migrate_schemas", shared=True, run_syncdb=True, verbosity=0)
    main()
    print("kept apart")
