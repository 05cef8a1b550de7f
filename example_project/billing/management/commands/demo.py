from collections.abc import Iterable
from textwrap import indent
from typing import Any

from django.contrib.auth import get_user_model
from django.core.management import BaseCommand, call_command
from django.test import Client

from example_project.billing.models import Account, Invoice, Note, Project
from example_project.billing.seed import PEOPLE
from goiter_authz import authz


class Command(BaseCommand):
    help = "Seed two tenants and print what their people may do."

    def handle(self, **options: Any) -> None:
        call_command("seed", verbosity=0)
        fred, erin, olga, carl, audrey, gina, sam, mia, _ = (
            get_user_model().objects.get(username=name) for name in PEOPLE
        )
        invoices = {invoice.number: invoice for invoice in Invoice.objects.all()}
        acme = Account.objects.get(name="Acme")

        self.heading("Finance reads billing")
        self.sees(fred, "invoices", Invoice.objects.for_user(fred))
        self.asks(fred, "change", invoices["A-1"])

        self.heading("Finance execs change it")
        self.asks(erin, "change", invoices["A-1"])
        self.asks(erin, "change", invoices["A-4"])

        self.heading("An owner edits their own invoice, with no rule")
        self.asks(olga, "change", invoices["A-3"])
        self.asks(olga, "change", invoices["A-1"])

        self.heading("A contractor sees one project only")
        self.sees(carl, "projects", Project.objects.for_user(carl))
        self.sees(carl, "invoices", Invoice.objects.for_user(carl))
        self.sees(carl, "notes", Note.objects.for_user(carl))

        self.heading("An auditor sees all projects but one")
        self.says(f"Acme has the projects: {_names(Project.objects.in_scope(acme))}")
        self.sees(audrey, "projects", Project.objects.for_user(audrey))

        self.heading("The other tenant sees nothing of Acme")
        self.sees(gina, "invoices of Acme", Invoice.objects.for_user(gina).in_scope(acme))
        self.sees(gina, "invoices", Invoice.objects.for_user(gina))

        self.heading("A row in the project's own table of seats makes a member")
        self.sees(mia, "invoices", Invoice.objects.for_user(mia))
        self.says(str(authz.explain(mia, "view", invoices["G-1"])))

        self.heading("A policy file lets support read some fields of some invoices")
        self.sees(sam, "invoices", Invoice.objects.for_user(sam, fields=authz.ANY_FIELD))
        self.sees(sam, "fields", authz.permitted_fields(sam, "view", invoices["A-2"]))

        self.heading("A rule in Python lets a project's lead approve small invoices")
        self.asks(carl, "approve", invoices["A-1"])

        self.heading("Approving needs a second factor")
        self.asks(fred, "approve", invoices["A-2"])
        with authz.use_context(mfa=True):
            self.says("With a second factor:")
            self.asks(fred, "approve", invoices["A-2"])

        self.heading("Why may erin view A-1?")
        self.says(str(authz.explain(erin, "view", invoices["A-1"])))

        self.heading("The same rules answer the API")
        client = Client()
        client.force_login(carl)
        response = client.get("/api/invoices/")
        self.says(f"GET /api/invoices/ as carl: {response.status_code}")
        self.says(response.content.decode())

    def heading(self, text: str) -> None:
        self.stdout.write("\n" + self.style.MIGRATE_HEADING(text))

    def says(self, text: str) -> None:
        self.stdout.write(indent(text, "  "))

    def sees(self, user: Any, what: str, rows: Iterable[object]) -> None:
        self.says(f"{user} sees the {what}: {_names(rows)}")

    def asks(self, user: Any, action: str, invoice: Invoice) -> None:
        allowed = user.has_perm(f"billing.{action}_invoice", invoice)
        self.says(f"May {user} {action} {invoice}? {'yes' if allowed else 'no'}")


def _names(rows: Iterable[object]) -> str:
    return ", ".join(sorted(map(str, rows))) or "none"
