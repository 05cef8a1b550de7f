"""Identifiers: the short texts by which forms and API requests name things.

    user:fred    group:3    role:5    auth_group:staff      principals and roles
    billing.Invoice:7       billing.Invoice                 one object, or a whole model
    authenticated    anyone    everything    root           the constants
    view                                                    an action

A group, role or object resolves only if the manager may choose it. Unless ADD_STRANGERS is off,
any user can be found, but only by their exact name, so that a manager can bring in somebody new.
"""

from enum import StrEnum
from typing import TypeAlias, cast

from django.contrib.auth.base_user import AbstractBaseUser
from django.contrib.auth.models import Group as AuthGroup
from django.db.models import Model, QuerySet
from django.http import Http404
from django.utils.translation import gettext as _

from goiter_authz._core.action_names import clean_action
from goiter_authz._core.actions import MANAGE_ACCESS
from goiter_authz._core.constants import (
    ANYONE,
    AUTHENTICATED,
    EVERYTHING,
    ROOT,
    Audience,
    Everything,
    Root,
)
from goiter_authz._core.exceptions import PolicyError
from goiter_authz._core.keys import RowRef
from goiter_authz._core.user_model import user_model
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._engine.checks.evaluate import evaluate
from goiter_authz._languages.files.name_syntax import format_ref, model_named, parse_object
from goiter_authz._policy_editor.visibility import (
    find_nameable_user,
    managed_policy_rows,
    manages_root,
    usable_roles,
    visible_auth_groups,
)
from goiter_authz._tenancy.url_lookups import row_or_404
from goiter_authz.models import Group, Role
from goiter_authz.models._references import ref_to, unfiltered

Constant: TypeAlias = Audience | Everything | Root
# Whatever an identifier can stand for. A string is an action.
Choice: TypeAlias = Model | type[Model] | Constant | str


class Category(StrEnum):
    """What sort of choice an identifier stands for."""

    # The values of these four are also the prefixes of their identifiers.
    USER = "user"
    GROUP = "group"
    ROLE = "role"
    AUTH_GROUP = "auth_group"

    OBJECT = "object"
    MODEL = "model"
    ACTION = "action"
    AUDIENCE = "audience"
    EVERYTHING = "everything"
    ROOT = "root"


# Each kind of input field, with the categories that it accepts. The keys appear in admin URLs.
CATEGORIES_BY_FIELD_KIND: dict[str, tuple[Category, ...]] = {
    "accessor": (Category.GROUP, Category.USER, Category.AUTH_GROUP, Category.AUDIENCE),
    "member": (Category.USER, Category.AUTH_GROUP, Category.OBJECT),
    "user": (Category.USER,),
    "target": (Category.GROUP, Category.MODEL, Category.OBJECT, Category.EVERYTHING),
    "subject": (Category.OBJECT, Category.MODEL),  # what the Explain page asks about
    "scope": (Category.ROOT, Category.OBJECT),
    "group": (Category.GROUP,),
    "role": (Category.ROLE,),
    "action": (Category.ACTION, Category.ROLE),
    "word": (Category.ACTION,),  # an action, and never a role
}

_CONSTANTS: dict[str, tuple[Category, Constant]] = {
    "authenticated": (Category.AUDIENCE, AUTHENTICATED),
    "anyone": (Category.AUDIENCE, ANYONE),
    "everything": (Category.EVERYTHING, EVERYTHING),
    "root": (Category.ROOT, ROOT),
}


def identifier_of(choice: Choice | RowRef, kind: str | None = None) -> str:
    """Write the identifier of a choice, as a field of this kind would accept it.

    The kind matters only for a user, who is ``user:fred`` as an accessor or a member, and an
    object like any other as a target or a scope.
    """
    if isinstance(choice, str):
        return choice
    if isinstance(choice, RowRef):
        return format_ref(choice)
    if isinstance(choice, type):
        return choice._meta.label
    if isinstance(choice, Group | Role):
        return f"{choice._meta.model_name}:{choice.pk}"
    if isinstance(choice, AuthGroup):
        return f"auth_group:{choice.name}"
    if stands_for_person(choice, kind):
        return f"user:{cast(AbstractBaseUser, choice).get_username()}"
    if isinstance(choice, Model):
        return format_ref(ref_to(choice))
    return str(choice.value)


def stands_for_person(choice: object, kind: str | None) -> bool:
    """Is this a user as an accessor or a member, rather than as an object?"""
    if not isinstance(choice, user_model()):
        return False
    return kind is None or Category.USER in CATEGORIES_BY_FIELD_KIND[kind]


def identifier_shown_to(context: AccessorContext, choice: Choice | RowRef, kind: str) -> str:
    """Like ``identifier_of``, but a Django group that the manager may not see goes by its key."""
    if isinstance(choice, AuthGroup) and not manages_root(context):
        return f"auth_group:#{choice.pk}"
    return identifier_of(choice, kind)


def resolve(context: AccessorContext, kind: str, identifier: str) -> Choice:
    """Find what an identifier stands for, in a field of this kind.

    Raises PolicyError, with the same message whether the choice is hidden or does not exist.
    """
    try:
        choice = _find_choice(context, CATEGORIES_BY_FIELD_KIND[kind], identifier)
    except (Http404, PolicyError):
        choice = None
    if choice is None:
        message = _("There is no %(text)r that you can choose here.")
        raise PolicyError(message % {"text": identifier[:80]})
    return choice


def _find_choice(
    context: AccessorContext, accepted: tuple[Category, ...], identifier: str
) -> Choice | None:
    if identifier in _CONSTANTS:
        category, constant = _CONSTANTS[identifier]
        if category in accepted:
            return constant

    prefix, _colon, key = identifier.partition(":")
    if prefix in accepted:
        if prefix == Category.USER:
            return find_nameable_user(context, key)
        if key and prefix in (Category.GROUP, Category.ROLE):
            return row_or_404(choosable_rows(context, Category(prefix)), "pk", key)
        if key and prefix == Category.AUTH_GROUP:
            return row_or_404(choosable_rows(context, Category.AUTH_GROUP), "name", key)

    if Category.ACTION in accepted:
        return clean_action(identifier)
    if not key and Category.MODEL in accepted:
        return model_named(identifier).model
    if key and Category.OBJECT in accepted:
        obj = fetch_identified_object(identifier)
        if obj and evaluate(context, MANAGE_ACCESS, obj).allowed:
            return obj
    return None


def fetch_identified_object(text: str) -> Model:
    """Fetch the object that ``app.Model:key`` names, without any permission check.

    Raises PolicyError if the text is malformed, and Http404 if there is no such object.
    """
    model_label = text.partition(":")[0].strip()
    model = model_named(model_label).model
    rows: QuerySet[Model] = unfiltered(model)
    return row_or_404(rows, "pk", parse_object(text).key)


def choosable_rows(context: AccessorContext, category: Category) -> QuerySet[Model]:
    """The groups, the roles or the Django groups that the manager may choose from."""
    if category is Category.GROUP:
        return managed_policy_rows(context, Group)
    if category is Category.ROLE:
        return usable_roles(context)
    return visible_auth_groups(context)


def offered_constants(context: AccessorContext, kind: str) -> list[Constant]:
    """The constants to suggest in a field of this kind. ROOT is only for those who manage it."""
    constants = []
    for category, constant in _CONSTANTS.values():
        if category not in CATEGORIES_BY_FIELD_KIND[kind]:
            continue
        if constant is ROOT and not manages_root(context):
            continue
        constants.append(constant)
    return constants
