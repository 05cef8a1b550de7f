"""Real processes, each with a connection of its own."""

import multiprocessing
import socket
import time
from urllib.parse import quote

from django.db import connection, connections

from goiter_authz import authz

FORK = multiprocessing.get_context("fork")


def start(job, results=None, number=0):
    def run():
        try:
            job()
            outcome = "done"
        except authz.PolicyError:
            outcome = "refused"
        except Exception as error:
            outcome = repr(error)
        if results:
            results.put((number, outcome))

    connections.close_all()  # a socket must not be shared
    process = FORK.Process(target=run, daemon=True)
    process.start()
    return process


def at_once(*jobs):
    gate, results = FORK.Barrier(len(jobs)), FORK.Queue()

    def ready(job):
        connection.ensure_connection()
        gate.wait(30)
        job()

    running = [start(lambda job=job: ready(job), results, n) for n, job in enumerate(jobs)]
    found = sorted(results.get(timeout=60) for _ in jobs)
    for process in running:
        process.join()
    return [outcome for _, outcome in found]


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def wait_until(is_so):
    for _ in range(600):
        if is_so():
            return
        time.sleep(0.05)
    raise TimeoutError


def database_url(name=None):
    given = connection.settings_dict
    scheme = {"postgresql": "postgres", "mysql": "mysql"}[connection.vendor]
    who = f"{quote(given['USER'])}:{quote(given['PASSWORD'])}"
    return f"{scheme}://{who}@{given['HOST']}:{given['PORT']}/{name or given['NAME']}"
