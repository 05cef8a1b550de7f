"""The example project, as a newcomer meets it."""

import io

import pytest
from django.core.management import call_command


@pytest.mark.django_db(transaction=True)
def test_the_demo_tells_its_story(example_settings):
    out = io.StringIO()
    call_command("demo", stdout=out)
    for line in (
        "fred sees the invoices: A-1, A-2\n",
        "May fred change A-1? no",
        "May erin change A-1? yes",
        "May olga change A-3? yes",
        "carl sees the projects: Website\n",
        "audrey sees the projects: Warehouse, Website\n",
        "gina sees the invoices of Acme: none",
        "mia sees the invoices: G-1\n",
        'user "mia" is a member of account "Globex" by seat',
        "sam sees the invoices: A-2\n",
        "sam sees the fields: amount, id, number, project, status\n",
        "May carl approve A-1? yes",
        'group "finance_execs" -> group "finance"',
        "as carl: 200",
    ):
        assert line in out.getvalue()
