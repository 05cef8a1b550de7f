"""Each thing that a rule can name, as a short text such as ``user:fred`` or ``billing.Invoice:7``.

A token resolves only to what the actor manages, but for a user, who is found by exact name.
"""

from collections.abc import Iterator
from typing import Any

from django.contrib.auth.models import Group as AuthGroup
from django.db.models import Model, QuerySet
from django.http import Http404
from django.utils.text import capfirst
from django.utils.translation import gettext as _

from goiter_authz._core.action_names import ALL_ACTIONS, clean_action
from goiter_authz._core.actions import MANAGE_ACCESS
from goiter_authz._core.constants import ANYONE, AUTHENTICATED, EVERYTHING, ROOT
from goiter_authz._core.exceptions import PolicyError
from goiter_authz._core.keys import RowRef
from goiter_authz._core.user_model import user_model
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._engine.checks.evaluate import evaluate
from goiter_authz._languages.files.name_syntax import format_ref, model_named, row
from goiter_authz._policy_editor import visibility as visible
from goiter_authz._tenancy.url_lookups import not_found_as_404, row_or_404
from goiter_authz.models import Group, Role
from goiter_authz.models._references import ref_to, unfiltered

# The sorts of thing that each kind of field takes.
KINDS = {
    "accessor": ("group", "user", "auth_group", "audience"),
    "member": ("user", "auth_group", "object"),
    "user": ("user",),
    "target": ("group", "model", "object", "everything"),
    "subject": ("object", "model"),
    "scope": ("root", "object"),
    "group": ("group",),
    "role": ("role",),
    "action": ("word", "role"),
    "word": ("word",),
}
_CONSTANTS: dict[str, tuple[str, Any]] = {
    "authenticated": ("audience", AUTHENTICATED),
    "anyone": ("audience", ANYONE),
    "everything": ("everything", EVERYTHING),
    "root": ("root", ROOT),
}


def identifier_of(thing: Any, kind: str = "") -> str:
    """A user is an accessor or a member by name, and a target or a scope as an object."""
    if isinstance(thing, str):
        return thing
    if isinstance(thing, RowRef):
        return format_ref(thing)
    if isinstance(thing, type):
        return str(thing._meta.label)  # type: ignore[attr-defined]
    if isinstance(thing, Group | Role):
        return f"{thing._meta.model_name}:{thing.pk}"
    if isinstance(thing, AuthGroup):
        return f"auth_group:{thing.name}"
    if isinstance(thing, user_model()) and "user" in KINDS.get(kind, ["user"]):
        return f"user:{thing.get_username()}"  # type: ignore[attr-defined]
    return format_ref(ref_to(thing)) if isinstance(thing, Model) else str(thing.value)


def label(thing: Any) -> str:
    if isinstance(thing, str):
        return _("every action") if thing == ALL_ACTIONS else thing
    if isinstance(thing, type):
        return str(capfirst(_("every %s") % thing._meta.verbose_name))  # type: ignore[attr-defined]
    if isinstance(thing, Group | Role):
        where = thing._scope_text().replace('"', "")
        is_plain = str(thing) != thing.name or not thing.scope_type_id
        return f"{capfirst(thing._meta.verbose_name)} {thing}" + ("" if is_plain else f" ({where})")
    if isinstance(thing, Model):
        kind = _("Django group") if isinstance(thing, AuthGroup) else thing._meta.verbose_name
        return f"{capfirst(kind)} {thing}"
    return {
        AUTHENTICATED: _("Every signed-in user, of any tenant"),
        ANYONE: _("Anyone, even if not signed in"),
        EVERYTHING: _("Everything"),
        ROOT: _("All tenants (ROOT)"),
    }[thing]


def constants(context: AccessorContext, kind: str) -> Iterator[Any]:
    for sort, thing in _CONSTANTS.values():
        if sort in KINDS[kind] and (thing is not ROOT or visible.manages_root(context)):
            yield thing


def users_named(name: str) -> list[Any]:
    """By exact username, or else by an email address that only one user has."""
    model: Any = user_model()
    for field in (model.USERNAME_FIELD, model.get_email_field_name()):
        if name and field in {each.name for each in model._meta.fields}:
            try:
                with not_found_as_404([name]):
                    found = list(unfiltered(model).filter(**{field: name})[:10])
            except Http404:
                continue
            if len(exact := [each for each in found if str(getattr(each, field)) == name]) == 1:
                return exact
    return []


def resolve(context: AccessorContext, kind: str, text: str) -> Any:
    """Raises PolicyError, in the same words for what is hidden and what is missing."""
    try:
        found = _resolve(context, KINDS[kind], text)
    except (Http404, PolicyError):
        found = None
    if found is None:
        raise PolicyError(_("There is no %(text)r that you can choose here.") % {"text": text[:80]})
    return found


def _resolve(context: AccessorContext, sorts: tuple[str, ...], text: str) -> Any:
    sort, _colon, key = text.partition(":")
    if text in _CONSTANTS and _CONSTANTS[text][0] in sorts:
        return _CONSTANTS[text][1]
    if sort == "user" and sort in sorts:
        return next(iter(users_named(key)), None)
    if sort in ("group", "role", "auth_group") and sort in sorts and key:
        return row_or_404(choosable(context, sort), "name" if sort == "auth_group" else "pk", key)
    if "word" in sorts:
        return clean_action(text)
    if not key:
        return model_named(text).model if "model" in sorts else None
    row = stored_row(text) if "object" in sorts else None
    return row if row and evaluate(context, MANAGE_ACCESS, row).allowed else None


def stored_row(text: str) -> Model:
    model = model_named(text.partition(":")[0].strip()).model
    return row_or_404(unfiltered(model), "pk", row(text).key)


def choosable(context: AccessorContext, sort: str) -> QuerySet[Any]:
    if sort == "group":
        return visible.policy(context, Group)
    return visible.usable_roles(context) if sort == "role" else visible.auth_groups(context)
