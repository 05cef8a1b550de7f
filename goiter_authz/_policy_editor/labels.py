"""The text that a person sees for each choice in a list of suggestions."""

from django.contrib.auth.models import Group as AuthGroup
from django.db.models import Model
from django.utils.text import capfirst
from django.utils.translation import gettext as _

from goiter_authz._core.action_names import ALL_ACTIONS
from goiter_authz._core.constants import ANYONE, AUTHENTICATED, EVERYTHING, ROOT
from goiter_authz._engine.wording.reader_names import ReaderNames
from goiter_authz._policy_editor.identifiers import Choice, Constant, stands_for_person
from goiter_authz.models import Group, Role
from goiter_authz.models._references import hidden_name


def label_of(choice: Choice, kind: str, names: ReaderNames) -> str:
    """The label in a field of this kind. A row must have been through ``names.prepare()``."""
    if isinstance(choice, str):
        return _("every action") if choice == ALL_ACTIONS else choice
    if isinstance(choice, type):
        return str(capfirst(_("every %s") % choice._meta.verbose_name))
    if not isinstance(choice, Model):
        return _constant_label(choice)

    if not stands_for_person(choice, kind) and not names.may_name(choice):
        # Its key is in its identifier anyway, and tells it from others.
        return f"{capfirst(hidden_name(type(choice)))} ({choice.pk})"
    if isinstance(choice, Group | Role):
        return _group_or_role_label(choice)
    if isinstance(choice, AuthGroup):
        model_name = _("Django group")
        return f"{capfirst(model_name)} {choice}"
    return f"{capfirst(choice._meta.verbose_name)} {choice}"


def _group_or_role_label(row: Group | Role) -> str:
    """A name is unique only within its scope, so the label says which scope that is."""
    label = f"{capfirst(row._meta.verbose_name)} {row}"
    # An object's own group reads "members of ...", which names the scope already.
    already_names_scope = str(row) != row.name
    if already_names_scope or not row.scope_type_id:
        return label
    scope_name = row._scope_text().replace('"', "")
    return f"{label} ({scope_name})"


def _constant_label(constant: Constant) -> str:
    labels: dict[Constant, str] = {
        AUTHENTICATED: _("Every signed-in user, of any tenant"),
        ANYONE: _("Anyone, even if not signed in"),
        EVERYTHING: _("Everything"),
        ROOT: _("All tenants (ROOT)"),
    }
    return labels[constant]
