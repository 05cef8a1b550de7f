"""Writes at the same moment, crashes, and lost connections."""

from contextlib import suppress
from functools import partial
from itertools import pairwise
from random import Random

import pytest
from django.db import DatabaseError, InterfaceError, connection, transaction
from mptt.exceptions import InvalidMove

from example_project.billing.models import Folder, Invoice
from goiter_authz import authz
from goiter_authz._languages.files import rule_file_parser as documents
from goiter_authz._maintenance import load as loading
from goiter_authz._maintenance import verify as damage
from goiter_authz.models import Group, GroupMember, RoleAccess
from tests.helpers import manage, only_on, stored_policy
from tests.project.processes import FORK, at_once, start

pytestmark = [pytest.mark.django_db(transaction=True), only_on("postgresql", "mysql")]


def groups(names, scope=None):
    return [Group.objects.create(name=f"{n}{Group.objects.count()}", scope=scope) for n in names]


def links(*pairs):
    return sorted(at_once(*(partial(child.add_parent, parent) for child, parent in pairs)))


def test_opposite_links_never_make_a_cycle(world):
    for scope in (None, world.acme, world.web) * 2:
        a, b = groups("ab", scope)
        assert links((a, b), (b, a)) == ["done", "refused"]


def test_two_tenants_never_close_a_cycle_through_root_groups(world):
    for _ in range(5):
        (a, b), (c, d), (up, down) = (
            groups("ab", world.acme),
            groups("cd", world.globex),
            groups("ud"),
        )
        for child, parent in (b, up), (up, c), (d, down), (down, a):
            child.add_parent(parent)
        assert links((a, b), (c, d)) == ["done", "refused"]


def test_links_at_both_ends_never_exceed_the_depth(world, settings):
    settings.GOITER_AUTHZ = {"MAX_DEPTH": 3}
    for _ in range(5):
        chain = groups("abcde", world.acme)
        for child, parent in pairwise(chain[1:4]):
            child.add_parent(parent)
        assert links(chain[:2], chain[3:]) == ["done", "refused"]


def test_the_same_write_makes_one_row(world):
    def write():
        authz.grant(world.ann, "view", Group.objects.of(world.web))
        Group.objects.of(world.web).add(world.ann)

    assert at_once(*[write] * 6) == ["done"] * 6
    assert [model.objects.count() for model in (Group, RoleAccess, GroupMember)] == [1, 1, 1]


def test_inserts_and_moves_leave_a_valid_tree(world):
    stale = [Folder.objects.create(project=world.web) for _ in range(5)]

    def churn(seed):
        random = Random(seed)
        for _ in range(12):
            node, other = random.sample(stale, 2)
            with suppress(InvalidMove):
                step = random.randrange(4)
                if step == 0:
                    Folder.objects.create(project=world.web, parent=random.choice([None, other]))
                elif step == 1:
                    node.move_to(other, random.choice(["left", "last-child"]))
                elif step == 2:
                    node.save()
                else:
                    fresh = Folder.objects.get(pk=node.pk)
                    fresh.parent = other
                    fresh.save()

    assert at_once(*(partial(churn, seed) for seed in range(4))) == ["done"] * 4
    assert damage.has_sound_tree_numbers(Folder)


def test_a_grant_that_races_a_delete_leaves_nothing_behind(world):
    staff = Group.objects.of(world.acme)
    for _ in range(10):
        bill = Invoice.objects.create(project=world.web)
        jobs = (
            partial(authz.grant, world.ann, "view", bill),
            partial(staff.add, bill),
            bill.delete,
        )
        assert set(at_once(*jobs)) <= {"done", "refused"}
    assert not (RoleAccess.objects.exists() or GroupMember.objects.exists())


def test_a_tenant_does_not_wait_for_another(world):
    def write(account, bill):
        child, parent = groups("ab", account)
        child.add_parent(parent)
        child.add(world.ann, bill)
        authz.grant(parent, "view", [bill, child])

    def hold():
        with transaction.atomic():
            write(world.acme, world.web_bill)
            holding.set()
            assert finished.wait(20)

    def pass_by():
        holding.wait(20)
        write(world.globex, world.far_bill)
        finished.set()

    holding, finished = FORK.Event(), FORK.Event()
    assert at_once(hold, pass_by) == ["done", "done"]


def test_a_load_that_is_killed_leaves_the_old_policy_whole(world, write_file):
    rule = {"resource": "billing.Invoice", "action": "view", "effect": "deny"}
    manage("load", write_file([rule]))
    before, halfway, never = stored_policy(), FORK.Event(), FORK.Event()
    many = [rule | {"action": f"a{number}"} for number in range(5001)]
    found = documents.parse_rule_files([write_file({"groups": {"new": []}, "rules": many})])

    def pause(text):
        assert RoleAccess.objects.count() > 5000
        halfway.set()
        never.wait(60)

    process = start(partial(loading.load, found, pruning=True, progress=pause))
    assert halfway.wait(60)
    process.kill()
    process.join()
    assert stored_policy() == before
    assert "1 removed" in manage("load", write_file([]), "--prune")


def test_a_lost_connection_raises_and_never_allows(world):
    authz.grant(world.ann, "view", world.web_bill)
    own = {
        "postgresql": "SELECT pg_terminate_backend(pg_backend_pid())",
        "mysql": "KILL CONNECTION_ID()",
    }
    for ask in (
        partial(world.ann.has_perm, "view", world.web_bill),
        lambda: list(Invoice.objects.for_user(world.ann)),
    ):
        assert ask()
        with pytest.raises(DatabaseError):
            connection.cursor().execute(own[connection.vendor])
        with pytest.raises((DatabaseError, InterfaceError)):
            ask()
        connection.close()
