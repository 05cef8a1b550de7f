"""Connects the checks on writes, so that ``save()`` and ``parents.add()`` meet them too."""

from typing import Any

from django.apps import apps
from django.contrib.auth.models import Group as AuthGroup
from django.db.models import Model, signals

from goiter_authz._core import registry
from goiter_authz._core.user_model import user_model
from goiter_authz._guards.writes import write_guard as saving
from goiter_authz._writes import audit, cleanup
from goiter_authz._writes.memberships import check_member
from goiter_authz._writes.validation.groups_and_roles import check_named
from goiter_authz._writes.validation.links import check_links
from goiter_authz._writes.validation.rules import check_rule
from goiter_authz.models import GroupMember, RoleAccess
from goiter_authz.models._audit_entry import ADDED
from goiter_authz.models._base import Link, Named, PolicyRow
from goiter_authz.models._group import GroupLink
from goiter_authz.models._references import rows
from goiter_authz.models._role import RoleLink


def _before_save(instance: Model, raw: bool, **kwargs: Any) -> None:
    if raw:  # a fixture may name rows that it has not loaded yet
        if isinstance(instance, RoleAccess):
            instance.digest = instance._digest()
    elif isinstance(instance, Named):
        check_named(instance)
    elif isinstance(instance, RoleAccess):
        check_rule(instance)
    elif isinstance(instance, GroupMember):
        check_member(instance)
    elif isinstance(instance, Link):
        start, end = (getattr(instance, f"{end}_id") for end in instance.ends)
        check_links(type(instance), [(start, end)])
    if not raw:
        audit.before_save(instance)


def _before_linking(
    sender: type[Link], instance: Model, action: str, reverse: bool, pk_set: Any, **kwargs: Any
) -> None:
    if action == "pre_add":
        check_links(sender, [(pk, instance.pk) if reverse else (instance.pk, pk) for pk in pk_set])
    elif action == "post_add":
        own, other = sender.ends[::-1] if reverse else sender.ends
        audit.record(ADDED, list(rows(sender).filter(**{own: instance.pk, f"{other}__in": pk_set})))


def _watch_hosts() -> None:
    # By sender, since a receiver for all models would cost every model its fast delete.
    for model in apps.get_models():
        if registry.is_guarded(model):
            signals.pre_delete.connect(audit.before_delete, model)
            signals.pre_save.connect(saving.before_save, model)
            signals.post_save.connect(saving.after_save, model)
            signals.pre_delete.connect(cleanup.note_doomed, model)
            signals.post_delete.connect(cleanup.clean_up, model)


def connect() -> None:
    for model in apps.get_models():
        if issubclass(model, PolicyRow):
            signals.pre_save.connect(_before_save, model)
            signals.post_save.connect(audit.after_save, model)
            signals.post_delete.connect(audit.after_delete, model)
        if issubclass(model, (PolicyRow, user_model(), AuthGroup)):
            signals.pre_delete.connect(audit.before_delete, model)
    for link in (GroupLink, RoleLink):
        signals.m2m_changed.connect(_before_linking, link)
    _watch_hosts()
    registry.on_change.append(_watch_hosts)
