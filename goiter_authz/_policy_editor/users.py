"""Finds users by name, whatever the host's user model calls its fields."""

from __future__ import annotations

from typing import TYPE_CHECKING, cast

from django.db.models import Model
from django.http import Http404

from goiter_authz._core.user_model import user_model
from goiter_authz._tenancy.url_lookups import not_found_as_404
from goiter_authz.models._references import unfiltered

if TYPE_CHECKING:
    from django.contrib.auth.models import AbstractUser

_MAX_CANDIDATES = 10


def username_field() -> str:
    return cast("type[AbstractUser]", user_model()).USERNAME_FIELD


def email_field() -> str:
    """The name of the email field. The user model need not have such a field."""
    return cast("type[AbstractUser]", user_model()).get_email_field_name()


def find_user(name: str) -> Model | None:
    """Find a user by exact username, or else by an email address that only one user has."""
    if not name:
        return None
    existing_fields = {field.name for field in user_model()._meta.fields}
    for field_name in (username_field(), email_field()):
        if field_name not in existing_fields:
            continue
        users = _users_with_exact_value(field_name, name)
        if len(users) == 1:
            return users[0]
    return None


def _users_with_exact_value(field_name: str, value: str) -> list[Model]:
    try:
        with not_found_as_404([value]):
            matching = unfiltered(user_model()).filter(**{field_name: value})
            candidates = list(matching[:_MAX_CANDIDATES])
    except Http404:
        return []  # the field cannot hold such a value
    # The column's collation may ignore letter case, so compare again in Python.
    return [user for user in candidates if str(getattr(user, field_name)) == value]
