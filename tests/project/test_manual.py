"""Runs the code in the manual."""

import re
import subprocess
import sys
from datetime import timedelta
from importlib import import_module

import pytest
import requests
from django.contrib import admin
from django.contrib.auth.models import User
from django.core import checks
from django.core.cache import cache
from django.db import models
from django.template import RequestContext, Template
from django.test.utils import isolate_apps
from django.urls import include, path
from django.utils import timezone
from django.views.generic import UpdateView
from rest_framework import serializers, viewsets

from example_project import panel
from example_project.billing import models as billing
from example_project.billing.seed import seed
from goiter_authz import authz
from goiter_authz._core import registry
from goiter_authz.models import Group, Role
from tests.helpers import CHECKOUT, client_for, manage, only_on
from tests.project.follow import blocks

PAGES = sorted(set((CHECKOUT / "docs").glob("*.md")) - {CHECKOUT / "docs" / "tutorial.md"})


@only_on("sqlite")
def test_the_tutorial_can_be_followed(tmp_path):
    command = [sys.executable, CHECKOUT / "tests/project/follow.py", CHECKOUT, "tutorial"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr


def given(rf):
    """What the examples take for granted."""
    seed()
    names = {user.username: user for user in User.objects.all()}
    acme, project = (
        billing.Account.objects.get(name="Acme"),
        billing.Project.objects.get(name="Website"),
    )
    Group.objects.filter(name__startswith="finance").delete()
    Group.objects.of(acme).add(names["fred"])  # the example lets managers name no stranger
    Role.objects.filter(name="reader").update(name="old reader")
    first, second = invoices = list(billing.Invoice.objects.filter(number__in=["A-1", "A-2"]))
    names["fred"].is_staff = True
    billing.Invoice.objects.filter(pk=second.pk).update(created_by=names["fred"])
    request, later = rf.get("/"), timezone.now() + timedelta(days=7)
    request.user, request.session = names["fred"], {}
    return {
        **vars(billing),
        **names,
        **{
            name: Group.objects.create(name=f"our {name}", scope=acme)
            for name in ("finance", "admins", "support", "contractors")
        },
        **{
            name: Role.objects.create(name=f"our {name}", scope=acme)
            for name in ("accountant", "reader")
        },
        "acme": acme,
        "project": project,
        "secret_project": project,
        "invoices": invoices,
        "invoice": first,
        "first": first,
        "second": second,
        "next_month": later,
        "friday": later,
        "request": request,
        "authz": authz,
        "Group": Group,
        "Role": Role,
        "User": User,
        "Q": models.Q,
        "Fields": authz.Fields,
        "admin": admin,
        "serializers": serializers,
        "viewsets": viewsets,
        "UpdateView": UpdateView,
        "path": path,
        "include": include,
        "requests": requests,
        "__name__": "tests.zoo.manual",
        "KEY": panel.KEY,
        "SERVICE_TOKEN": panel.TOKEN,
        "PANEL_TOKEN": panel.TOKEN,
    }


def examples():
    for page in PAGES:
        for number, (kind, code) in enumerate(blocks(page.read_text()), 1):
            if kind not in ("sh", "text"):
                yield pytest.param(kind, code, id=f"{page.stem}-{number}")


@only_on("sqlite")
@pytest.mark.parametrize(("kind", "code"), list(examples()))
def test_an_example_runs(
    kind, code, request, db, rf, write_file, settings, example_settings, code_rules, monkeypatch
):
    names = given(rf)
    if "register_context(" in code:
        request.getfixturevalue("context_names").clear()
    if "requests.post" in code:
        monkeypatch.setenv("no_proxy", "*")
        names["url"] = f"{request.getfixturevalue('live_server').url}/api/schema/"
    # Keys differ from run to run, and the manual says 1 and 3.
    code = code.replace("Account:1", f"Account:{names['acme'].pk}").replace(
        "group:3", f"group:{names['finance'].pk}"
    )
    if kind == "yaml":
        manage("load", write_file(code, "manual.yaml"))
    elif kind == "json":
        response = client_for(names["ada"]).post(
            "/api/access/rules/", code, content_type="application/json"
        )
        assert response.status_code == 201
    elif kind == "django":
        Template(code).render(RequestContext(names["request"], names))
    else:
        run_python(code, names, settings, monkeypatch)


def run_python(code, names, settings, monkeypatch):
    if "assert_can(" in code:
        authz.grant(names["fred"], "view", names["invoice"])
    if "authz.check(fred)" in code:
        authz.grant(names["fred"], ["view", "change"], names["invoices"])
    if "authz.register(Account)" in code:
        registry.registrations.pop(billing.Invoice)
    import_module(settings.ROOT_URLCONF)  # or it would keep the throwaway site for later tests
    monkeypatch.setattr(admin.sites, "site", admin.AdminSite("manual"))
    monkeypatch.setattr(admin, "site", admin.sites.site)
    if "(models.Model)" not in code:
        exec(code, names)
    else:  # the model goes into a registry of its own, and the lines below it use the example's
        definition, use = re.split(r"\n\n(?=Invoice\.)", code)
        with isolate_apps("tests.zoo"):
            exec(definition, own := dict(names))
        for name, manager in own["Invoice"]._meta.managers_map.items():
            monkeypatch.setattr(manager, "model", billing.Invoice)
            monkeypatch.setattr(billing.Invoice, name, manager, raising=False)
        exec(use, names)
    if "CacheStore" in names:
        cache.set("policy", [])
        assert names["CacheStore"]("policy").load() == []
    if "GOITER_AUTHZ" in names:
        settings.GOITER_AUTHZ = names["GOITER_AUTHZ"]
        assert checks.run_checks(tags=["goiter_authz"]) == []


def anchor_of(heading):
    return re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-")


def test_every_link_leads_somewhere():
    for page in (CHECKOUT / "README.md", *(CHECKOUT / "docs").glob("*.md")):
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            linked = page.parent / target if target else page
            assert linked.exists(), (page.name, target)
            if anchor:
                headings = re.findall(r"^#+ (.*)", linked.read_text(), re.MULTILINE)
                assert anchor in map(anchor_of, headings), (page.name, anchor)
