"""``TENANTS=1000 DATABASE_URL=... python -m benchmarks [NAME...]``. It keeps its databases."""

import os
import platform
import sys
from importlib.metadata import version

import django


def main(wanted: list[str]) -> None:
    os.environ["DJANGO_SETTINGS_MODULE"] = "benchmarks.settings"
    django.setup()
    from django.db import connection

    from benchmarks import awkward, headline, memberships
    from benchmarks.workload import Workload

    known = [*headline.NAMES, memberships.NAME, *awkward.NAMES]
    large, small = Workload("default"), Workload("small")
    if not set(wanted) <= set(known) or large.tenants < 100:
        raise SystemExit(f"TENANTS is at least 100, and the names are: {', '.join(known)}.")
    small.ensure()
    large.ensure()
    database = ".".join(map(str, connection.get_database_version()))
    peers = ", ".join(
        f"{name} {version(name)}" for name in ("Django", "django-guardian", "cedarpy")
    )
    print(f"{large.tenants:,} tenants on {connection.display_name} {database}.")
    print(f"Python {platform.python_version()}, {peers}, {os.cpu_count()} cores.\n")
    if names := [name for name in headline.NAMES if name in (wanted or known)]:
        print(headline.report(large, small, names), flush=True)
    if memberships.NAME in (wanted or known):
        print(memberships.report(large), flush=True)
    if names := [name for name in awkward.NAMES if name in (wanted or known)]:
        print(awkward.report(large, names))


if __name__ == "__main__":
    main(sys.argv[1:])
