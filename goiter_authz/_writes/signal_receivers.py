"""Connects the checks on writes, so that ``save()`` and ``parents.add()`` meet them too."""

from typing import Any

from django.apps import apps
from django.contrib.auth.models import Group as AuthGroup
from django.db.models import Model, signals

from goiter_authz._core.registry import is_registered, registry_listeners
from goiter_authz._core.user_model import user_model
from goiter_authz._writes.audit import (
    after_delete,
    after_save,
    before_delete,
    before_save,
    record_changes,
)
from goiter_authz._writes.cleanup import clean_up, note_doomed
from goiter_authz._writes.validation.groups_and_roles import validate_group_or_role
from goiter_authz._writes.validation.links import validate_links
from goiter_authz._writes.validation.memberships import validate_membership
from goiter_authz._writes.validation.rules import validate_rule
from goiter_authz.models import GroupMember, RoleAccess
from goiter_authz.models._audit_entry import ADDED
from goiter_authz.models._base import Link, NamedRow, PolicyRow
from goiter_authz.models._group import GroupLink
from goiter_authz.models._references import unfiltered
from goiter_authz.models._role import RoleLink


def _before_save(instance: Model, raw: bool, **kwargs: Any) -> None:
    if raw:  # a fixture may name rows that it has not loaded yet
        if isinstance(instance, RoleAccess):
            instance.digest = instance._digest()
    elif isinstance(instance, NamedRow):
        validate_group_or_role(instance)
    elif isinstance(instance, RoleAccess):
        validate_rule(instance)
    elif isinstance(instance, GroupMember):
        validate_membership(instance)
    elif isinstance(instance, Link):
        start, end = (getattr(instance, f"{end}_id") for end in instance.ends)
        validate_links(type(instance), [(start, end)])
    if not raw:
        before_save(instance)


def _before_linking(
    sender: type[Link], instance: Model, action: str, reverse: bool, pk_set: Any, **kwargs: Any
) -> None:
    if action == "pre_add":
        validate_links(
            sender, [(pk, instance.pk) if reverse else (instance.pk, pk) for pk in pk_set]
        )
    elif action == "post_add":
        own, other = sender.ends[::-1] if reverse else sender.ends
        record_changes(
            ADDED, list(unfiltered(sender).filter(**{own: instance.pk, f"{other}__in": pk_set}))
        )


def _watch_hosts() -> None:
    # By sender, since a receiver for all models would cost every model its fast delete.
    for model in apps.get_models():
        if is_registered(model):
            signals.pre_delete.connect(before_delete, model)
            signals.pre_delete.connect(note_doomed, model)
            signals.post_delete.connect(clean_up, model)


def connect() -> None:
    for model in apps.get_models():
        if issubclass(model, PolicyRow):
            signals.pre_save.connect(_before_save, model)
            signals.post_save.connect(after_save, model)
            signals.post_delete.connect(after_delete, model)
        if issubclass(model, (PolicyRow, user_model(), AuthGroup)):
            signals.pre_delete.connect(before_delete, model)
    for link in (GroupLink, RoleLink):
        signals.m2m_changed.connect(_before_linking, link)
    _watch_hosts()
    registry_listeners.append(_watch_hosts)
