"""The calling service, which is no Django project: ``python example_project/panel.py URL``."""

import sys

import requests

from goiter_authz.operators import Fetcher, OperatorAuth

TOKEN = "the example panel's token, no secret"
KEY = "the example panel's signing key, no secret"


def main(url: str) -> None:
    fetcher = Fetcher(key=KEY, kid="k1", issuer="panel", audience="billing")
    for operator, role, name in (
        ("op-7", "support", "Ordinary"),
        ("op-7", "support", "Restricted"),
        ("op-9", "support_lead", "Restricted"),
    ):
        auth = OperatorAuth(TOKEN, fetcher, operator, [role])
        contracts = requests.get(f"{url}/api/contracts/", auth=auth, timeout=30).json()
        key = next(each["id"] for each in contracts if each["name"] == name)
        response = requests.post(f"{url}/api/contracts/{key}/cancel/", auth=auth, timeout=30)
        print(f"{role} cancels the {name.lower()} contract: {response.status_code}")


if __name__ == "__main__":
    main(sys.argv[1])
