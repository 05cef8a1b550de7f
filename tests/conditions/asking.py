"""Asks about one list of conditions in every way, both on an allow and on a deny."""

from goiter_authz import authz
from goiter_authz.models import RoleAccess

HOLDS, FAILS, UNKNOWN = "holds", "fails", "cannot be evaluated"
OUTCOMES = {(True, False): HOLDS, (False, True): FAILS, (False, False): UNKNOWN}


def outcomes(user, rows, *conditions):
    """What the conditions come to on each row. Checks, lists and who-can must agree on it."""
    model = type(rows[0])
    terms = {"on": model, "scope": authz.ROOT}
    RoleAccess.objects.all().delete()
    authz.grant(authz.AUTHENTICATED, "when", conditions=conditions, **terms)
    authz.grant(authz.AUTHENTICATED, "unless", **terms)
    authz.deny(authz.AUTHENTICATED, "unless", conditions=conditions, **terms)

    answers = []
    with authz.cached():
        for action in ("when", "unless"):
            checked = authz.can_each(user, action, rows)
            listed = list(authz.permitted(user, action, model))
            wrong = [
                vars(r) for r, yes in zip(rows, checked, strict=True) if listed.count(r) != yes
            ]
            assert wrong == [], (action, conditions)
            for row, allowed in list(zip(rows, checked, strict=True))[:4]:
                users = authz.who_can(action, row)
                assert (user in users) == allowed, (action, conditions, vars(row))
            answers.append(checked)
    return [OUTCOMES[pair] for pair in zip(*answers, strict=True)]


def matching(user, rows, *conditions):
    """The names of the rows on which the conditions hold. All can be evaluated."""
    results = outcomes(user, rows, *conditions)
    assert UNKNOWN not in results
    return [str(row) for row, result in zip(rows, results, strict=True) if result == HOLDS]
