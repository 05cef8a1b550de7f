"""Asks every way at once, so that each test of a meaning is also a test of agreement."""

from asgiref.sync import async_to_sync
from django.contrib.auth import get_user_model

from goiter_authz import authz


def may(user, action, obj):
    answers = {
        "can": authz.can(user, action, obj),
        "can_each": authz.can_each(user, action, [obj])[0],
        "explain": authz.explain(user, action, obj).allowed,
        "has_perm": user.has_perm(action, obj),
        "ahas_perm": async_to_sync(user.ahas_perm)(action, obj),
        "permitted": obj in list(authz.permitted(user, action, type(obj))),
    }
    if isinstance(user, get_user_model()):
        answers["who_can"] = user in list(authz.who_can(action, obj))
    assert len(set(answers.values())) == 1, answers
    return answers["can"]
