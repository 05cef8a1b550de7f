"""A revoke holds at once: under several workers, and beside a replica that lags."""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from pathlib import Path
from threading import Event

import pytest
import requests

from goiter_authz import authz
from tests.helpers import CHECKOUT, only_on
from tests.project.processes import database_url, free_port, wait_until


@only_on("postgresql", "mysql")
@pytest.mark.django_db(transaction=True)
def test_no_request_that_starts_after_a_revoke_is_allowed(world, client):
    client.force_login(world.ann)
    port, cookies = free_port(), {"sessionid": client.cookies["sessionid"].value}
    env = os.environ | {
        "DATABASE_URL": database_url(),
        "DJANGO_SETTINGS_MODULE": "example_project.settings",
    }
    command = ["gunicorn", "-w3", f"-b127.0.0.1:{port}", "django.core.wsgi:get_wsgi_application()"]
    seen, stop = [], Event()

    def ask():
        with requests.Session() as session:
            session.trust_env = False
            while not stop.is_set() and len(seen) < 5000:
                began, url = (
                    time.monotonic(),
                    f"http://127.0.0.1:{port}/api/invoices/{world.web_bill.pk}/",
                )
                with suppress(requests.ConnectionError):  # it is still starting
                    status = session.get(url, cookies=cookies, timeout=30).status_code
                    seen.append((began, time.monotonic(), status))

    def statuses_after(write):
        write(world.ann, "view", world.web_bill)
        since = time.monotonic()
        wait_until(lambda: sum(began > since for began, _, _ in seen) >= 30)
        return {status for began, _, status in list(seen) if began > since}

    server = subprocess.Popen([sys.executable, "-m", *command], env=env, cwd=CHECKOUT)
    with ThreadPoolExecutor(4) as pool:
        try:
            for _ in range(4):
                pool.submit(ask)
            for _ in range(4):
                assert statuses_after(authz.grant) == {200}
                assert statuses_after(authz.revoke) == {404}
        finally:
            stop.set()
            server.terminate()
            server.wait()


@pytest.fixture
def replicated():
    """The ports of a PostgreSQL server of our own, and of its streaming replica."""
    found = sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb")) or [shutil.which("initdb")]
    if not found[-1] and not os.environ.get("CI"):
        pytest.skip("It needs PostgreSQL's server programs.")
    owner = "postgres" if os.geteuid() == 0 else None  # the server refuses to run as root
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        if owner:
            shutil.chown(folder, owner)

        def run(program, *arguments):
            command = [Path(found[-1]).with_name(program), *map(str, arguments)]
            subprocess.run(command, user=owner, cwd=folder, check=True, stdout=subprocess.DEVNULL)

        def serve(name):
            port = free_port()
            options = f"-p {port} -k {folder} -h 127.0.0.1 -c fsync=off"
            run("pg_ctl", "start", "-w", "-D", name, "-l", f"{name}.log", "-o", options)
            stack.callback(run, "pg_ctl", "stop", "-D", name, "-m", "immediate")
            return port

        run("initdb", "-D", "primary", "-U", "postgres", "-A", "trust", "-E", "UTF8", "--no-sync")
        primary = serve("primary")
        run(
            "pg_basebackup",
            "-D",
            "replica",
            "-R",
            "-c",
            "fast",
            "-N",
            "-U",
            "postgres",
            "-h",
            "127.0.0.1",
            "-p",
            primary,
        )
        yield primary, serve("replica")


@only_on("postgresql")
def test_checks_see_a_revoke_that_the_replica_has_not(replicated):
    command = [sys.executable, "-m", "tests.project.beside_a_replica", *map(str, replicated)]
    run = subprocess.run(command, cwd=CHECKOUT, capture_output=True, text=True)
    assert (run.returncode, run.stdout) == (0, "as documented\n"), run.stderr
