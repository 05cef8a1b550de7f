"""A tenant's administrator builds the finance example in Chromium."""

import os
import shutil
from pathlib import Path

import pytest
from django.contrib.auth.models import User
from playwright.sync_api import expect, sync_playwright

from example_project.billing.models import Account, Invoice
from example_project.billing.seed import PASSWORD, seed
from goiter_authz import authz
from goiter_authz.models import Group
from tests.helpers import only_on

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-quic"]

pytestmark = [
    only_on("sqlite"),
    pytest.mark.skipif(not CHROMIUM and not os.environ.get("CI"), reason="It needs Chromium."),
]


class Admin:
    def __init__(self, page, url):
        self.page, self.url, self.trouble = page, url, []
        page.on("pageerror", self.trouble.append)
        page.on("request", lambda each: each.url.startswith(url) or self.trouble.append(each.url))

    def open(self, path):
        self.page.goto(f"{self.url}/admin/{path}")

    def pick(self, field, term, label):
        self.page.click(f"#id_{field} + .select2")
        self.page.keyboard.type(term)
        self.page.wait_for_load_state("networkidle")
        self.page.locator(".select2-results__option", has_text=label).first.click()

    def submit(self, label, answer):
        self.page.get_by_role("button", name=label, exact=True).click()
        expect(self.page.locator("#content-start")).to_contain_text(answer)

    def group(self, name, members, parent=None):
        self.open("goiter_authz/group/add/")
        self.page.fill("#id_name", name)
        self.pick("scope", "acm", "Account Acme")
        if parent:
            self.pick("part_of", parent, f"Group {parent} (")
        for term, label in members:
            self.pick("new_members", term, label)
        self.submit("Save", "was added successfully")

    def rule(self, group, action, answer="was added successfully"):
        self.open("goiter_authz/roleaccess/add/")
        self.pick("accessor", group, f"Group {group} (")
        self.pick("action", action, action)
        self.pick("target", "billing", "Group billing")
        self.submit("Save", answer)

    def picture(self, name):
        for theme in ("light", "dark") if (folder := os.environ.get("SCREENSHOTS")) else ():
            self.page.emulate_media(color_scheme=theme)
            self.page.wait_for_timeout(300)
            self.page.screenshot(path=Path(folder, f"{name}-{theme}.png"), full_page=True)


def story(admin):
    page = admin.page
    admin.open("")
    page.fill("#id_username", "ada")
    page.fill("#id_password", PASSWORD)
    admin.submit("Log in", "Site administration")
    admin.group("finance", [("fred", "User fred")])
    admin.group("finance_execs", [("erin", "User erin")], parent="finance")
    admin.group("billing", [("A-1", "Invoice A-1"), ("A-2", "Invoice A-2")])
    admin.rule("finance", "view")
    admin.rule("finance_execs", "every action")
    admin.picture("rules")
    admin.rule("finance", "impersonate", answer="do not hold it")
    admin.picture("rule")

    admin.open("goiter_authz/group/")
    page.get_by_role("link", name="finance_execs").first.click()
    expect(page.locator(".authz-picture text")).to_have_text(["finance", "finance_execs"])
    admin.picture("group")

    admin.open("goiter_authz/roleaccess/")
    page.get_by_role("link", name="Explain access").click()
    admin.pick("user", "eri", "User erin")
    admin.pick("action", "view", "view")
    admin.pick("target", "A-1", "Invoice A-1")
    admin.submit("Explain", 'Allowed: user "erin" may "view" on invoice "A-1"')
    steps = ['user "erin"', 'group "finance_execs"', 'group "finance"']
    expect(page.locator(".authz-path").first.locator("li")).to_have_text(steps)
    admin.picture("explain")

    admin.open("billing/invoice/")
    admin.picture("invoices")
    page.locator("#result_list").get_by_role("link", name="A-1").click()
    page.locator(".object-tools").get_by_role("link", name="Access").click()
    admin.pick("accessor", "olga", "User olga")
    admin.pick("actions", "view", "view")
    admin.submit("Share", "Access was changed")
    admin.picture("access")
    for name in ("goiter_authz/auditentry", "goiter_authz/role/add", "billing/folder"):
        admin.open(f"{name}/")
        admin.picture(name.split("/")[1])


def test_an_administrator_builds_the_finance_example(live_server, example_settings):
    seed()
    # The example lets an administrator name only those who belong to the tenant already.
    newcomers = User.objects.filter(username__in=["fred", "erin"])
    Group.objects.of(Account.objects.get(name="Acme")).add(*newcomers)
    Group.objects.filter(name__in=["finance", "finance_execs", "billing"]).delete()
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=CHROMIUM, args=QUIET)
        admin = Admin(browser.new_page(viewport={"width": 1280, "height": 720}), live_server.url)
        story(admin)
    assert admin.trouble == []
    bill = Invoice.objects.get(number="A-1")
    for action, expected in ("view", {"fred", "erin", "olga"}), ("change", {"erin"}):
        people = User.objects.filter(username__in=["fred", "erin", "olga", "gina"])
        assert {each.username for each in people if authz.can(each, action, bill)} == expected
