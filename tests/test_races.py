"""Writes at the same moment, on connections of their own."""

from concurrent.futures import ThreadPoolExecutor
from threading import Barrier

import pytest
from django.db import connections

from example_project.billing.models import Folder
from goiter_authz import authz
from goiter_authz.models import Group, RoleAccess
from tests.conftest import only_on

pytestmark = [pytest.mark.django_db(transaction=True), only_on("postgresql", "mysql")]


def at_once(*jobs):
    start = Barrier(len(jobs))

    def run(job):
        try:
            start.wait()
            return job()
        except authz.PolicyError as error:
            return error
        finally:
            connections.close_all()

    with ThreadPoolExecutor(len(jobs)) as pool:
        return list(pool.map(run, jobs))


def test_root_folders_get_trees_of_their_own(w):
    at_once(*[lambda: Folder.objects.create(project=w.web)] * 8)
    assert len(set(Folder.objects.values_list("tree_id"))) == 8


def test_opposite_links_never_make_a_cycle(w):
    for number in range(5):
        a, b = (Group.objects.create(name=f"{name}{number}") for name in "ab")
        results = at_once(lambda a=a, b=b: a.add_parent(b), lambda a=a, b=b: b.add_parent(a))
        assert results.count(None) == 1


def test_the_same_write_makes_one_row(w):
    at_once(*[lambda: authz.grant(w.ann, "view", Group.objects.of(w.web))] * 6)
    assert (Group.objects.count(), RoleAccess.objects.count()) == (1, 1)
