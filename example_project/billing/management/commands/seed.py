from typing import Any

from django.core.management import BaseCommand, call_command

from example_project.billing.models import Account
from example_project.billing.seed import PASSWORD, PEOPLE, seed


class Command(BaseCommand):
    help = "Migrate, fill an empty database with two tenants, and print the logins."

    def handle(self, **options: Any) -> None:
        call_command("migrate", verbosity=0)
        if not Account.objects.exists():
            seed()
        if options["verbosity"]:
            self.stdout.write(f"Sign in at /auth/login/ with the password {PASSWORD!r}:")
            for name, part in PEOPLE.items():
                self.stdout.write(f"  {name:8}{part}")
