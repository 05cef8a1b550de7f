"""Two tenants, their people, and the rules between them."""

from django.contrib.auth import get_user_model
from django.contrib.auth.hashers import make_password
from django.contrib.auth.models import Group as AuthGroup
from django.db import transaction

from example_project.billing.models import Account, Contract, Folder, Invoice, Note, Project, Seat
from goiter_authz import authz
from goiter_authz.models import Group, Role

PASSWORD = "demo"
PEOPLE = {
    "fred": "Acme finance: reads billing, and approves with a second factor",
    "erin": "Acme finance exec: changes billing",
    "olga": "Acme staff: owns one invoice",
    "carl": "contractor: the Website project only",
    "audrey": "Acme auditor: every project but Merger",
    "gina": "Globex administrator: the other tenant",
    "sam": "support: issued invoices of every account, without margins; impersonates",
    "mia": "Globex member: has a seat, and no group or rule",
    "ada": "Acme administrator: manages access at /admin/",
}


@transaction.atomic
def seed() -> None:
    password = make_password(PASSWORD)
    fred, erin, olga, carl, audrey, gina, sam, mia, ada = (
        get_user_model().objects.create(
            username=name, password=password, is_staff=name in ("gina", "ada")
        )
        for name in PEOPLE
    )
    acme, globex = (Account.objects.create(name=name) for name in ("Acme", "Globex"))
    website, warehouse, merger = (
        Project.objects.create(account=acme, name=name, lead=carl if name == "Website" else None)
        for name in ("Website", "Warehouse", "Merger")
    )
    rockets = Project.objects.create(account=globex, name="Rockets")
    year = Folder.objects.create(project=website, name="2026")
    spring = Folder.objects.create(project=website, name="Spring", parent=year)
    Folder.objects.create(project=rockets, name="Launches")

    invoice = Invoice.objects.create
    hosting = invoice(number="A-1", project=website, folder=spring, amount=400, margin=90)
    shelves = invoice(number="A-2", project=warehouse, amount=5200, margin=800, status="paid")
    invoice(number="A-3", project=warehouse, amount=75, margin=10, created_by=olga)
    invoice(number="A-4", project=merger, amount=90000, margin=20000)
    invoice(
        number="G-1", project=rockets, amount=31000, margin=4000, created_by=gina, status="paid"
    )
    Group.objects.of(website).add(Note.objects.create(text="Renew the domain"))
    Group.objects.of(rockets).add(Note.objects.create(text="Order fuel", author=gina))

    Contract.objects.create(account=acme, name="Ordinary")
    Contract.objects.create(account=acme, name="Restricted", restricted=True)

    finance, execs, billing, auditors = (
        Group.objects.create(name=name, scope=acme)
        for name in ("finance", "finance_execs", "billing", "auditors")
    )
    execs.add_parent(finance)
    finance.add(fred)
    execs.add(erin)
    billing.add(hosting, shelves)
    authz.grant(finance, "view", on=billing)
    authz.grant(execs, "*", on=billing)
    authz.grant(fred, "approve", on=billing, conditions=[{"equal": {"context::mfa": [True]}}])

    Group.objects.of(acme).add(olga)
    authz.grant(olga, "add", on=Invoice, scope=warehouse)

    Group.objects.of(website).add(carl)
    reader = Role.objects.create(name="reader", actions=["view"])
    authz.grant(Group.objects.of(website), reader, on=authz.EVERYTHING)

    auditors.add(audrey)
    authz.grant(auditors, reader, on=authz.EVERYTHING)
    authz.deny(audrey, "*", on=authz.EVERYTHING, scope=merger)

    for account, administrator in (globex, gina), (acme, ada):
        admins = Group.objects.create(name="admins", scope=account)
        admins.add(administrator)
        authz.grant(admins, ["*", "manage_access"], on=authz.EVERYTHING)

    Seat.objects.create(account=globex, user=mia)

    sam.groups.add(AuthGroup.objects.create(name="support"))  # its rules are in policy/
