"""What an action's name means on a model."""

from collections import defaultdict
from functools import lru_cache

from django.apps import apps
from django.contrib.auth import get_permission_codename
from django.db.models import Model

from goiter_authz._core.action_names import ALL as ALL
from goiter_authz._core.action_names import SPELLINGS
from goiter_authz._core.registry import Entry, concrete, derived, on_change

VIEW = "view"
ADD = "add"
CHANGE = "change"
DELETE = "delete"
MANAGE = "manage_access"
IMPERSONATE = "impersonate"
NAMED_ONLY = frozenset({MANAGE, IMPERSONATE})
WITH_FIELDS = frozenset({VIEW, ADD, CHANGE})


@derived
def permissions() -> dict[str, dict[type[Model], str]]:
    """Each declared ``app.codename``, with the word it stands for on each declaring model."""
    declared: dict[str, dict[type[Model], str]] = defaultdict(dict)
    for model in apps.get_models():
        meta = model._meta
        codenames = [get_permission_codename(each, meta) for each in meta.default_permissions]
        for codename in codenames + [codename for codename, _ in meta.permissions]:
            word = codename
            if codename not in NAMED_ONLY:
                word = codename.removesuffix(f"_{meta.model_name}")
            declared[f"{meta.app_label}.{codename}"][concrete(model)] = SPELLINGS.get(word, word)
    return dict(declared)


@derived
def permissions_of(entry: Entry) -> dict[str, str]:
    """The declared permissions that apply to a model, each with its word."""
    return {
        name: words[model]
        for model in reversed(entry.lineage)
        for name, words in permissions().items()
        if model in words
    }


@lru_cache(maxsize=65536)
def word_for(action: str, entry: Entry | None) -> str | None:
    """The plain word for an action, or None if it is a permission of other models only."""
    own = permissions_of(entry) if entry else {}
    if action in permissions():
        return own.get(action)
    by_codename = (word for name, word in own.items() if name.partition(".")[2] == action)
    return next(by_codename, SPELLINGS.get(action, action))


@lru_cache(maxsize=4096)
def words_for(actions: frozenset[str], entry: Entry | None) -> frozenset[str | None]:
    return frozenset(word_for(action, entry) for action in actions)


on_change += [word_for.cache_clear, words_for.cache_clear]
