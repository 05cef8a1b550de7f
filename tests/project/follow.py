"""Follows the manual as a newcomer would: ``python follow.py CHECKOUT tutorial|readme``.

It runs in an empty folder, with whatever this Python has installed.
"""

import os
import re
import subprocess
import sys
from pathlib import Path

SESSION = """
import doctest, sys
test = doctest.DocTestParser().get_doctest(open('session.txt').read(), {}, 'manual', None, 0)
sys.exit(doctest.DocTestRunner().run(test).failed)
"""
SEAT = """# billing/models.py
class Seat(models.Model):
    account = models.ForeignKey(Account, models.CASCADE)
    user = models.ForeignKey(settings.AUTH_USER_MODEL, models.CASCADE)
"""
GIVEN = """
acme, fred = Account.objects.create(name="Acme"), User.objects.create(username="fred")
invoice = Invoice.objects.create(number="A-1", project=Project.objects.create(account=acme))
"""


def blocks(text):
    return re.findall(r"^```(\w+)\n(.*?)^```", text, re.DOTALL | re.MULTILINE)


def run(*command):
    env = {k: v for k, v in os.environ.items() if k not in ("DJANGO_SETTINGS_MODULE", "PYTHONPATH")}
    env["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{env['PATH']}"
    done = subprocess.run(command, env=env, capture_output=True, text=True)
    if done.returncode:
        sys.exit(f"{command} failed:\n{done.stdout}{done.stderr}")
    return done.stdout


def append(code):
    name = code.split()[1].replace("settings.py", "shop/settings.py").replace("shop/shop", "shop")
    with open(name, "a") as file:
        file.write(f"\n{code}")


def follow(text):
    session = ""
    for kind, code in [*blocks(text), ("end", "")]:
        if kind == "pycon":
            session += code
            continue
        if session:
            Path("session.txt").write_text(session)
            run("python", "manage.py", "shell", "-c", SESSION)
            session = ""
        if kind == "python":
            append(code)
        for line in code.splitlines() if kind == "sh" else ():
            run(*line.split())


def readme(checkout, tutorial):
    follow(tutorial.partition("## Guard them")[0])
    *files, usage = (
        code for kind, code in blocks((checkout / "README.md").read_text()) if kind == "python"
    )
    for code in (SEAT, *files):
        append(code)
    follow("```sh\npython manage.py makemigrations billing\npython manage.py migrate\n```")
    script = f"from django.contrib.auth.models import User\n{GIVEN}{usage}"
    printed = run("python", "manage.py", "shell", "-c", script)
    if 'Allowed: user "fred"' not in printed:
        sys.exit(f"The README's example printed: {printed}")


if __name__ == "__main__":
    top = Path(sys.argv[1])
    manual = (top / "docs" / "tutorial.md").read_text()
    readme(top, manual) if sys.argv[2] == "readme" else follow(manual)
    run("python", "manage.py", "check", "--fail-level", "WARNING")
    run("python", "manage.py", "makemigrations", "--check")
    run("python", "manage.py", "findstatic", "goiter_authz/admin.css")
