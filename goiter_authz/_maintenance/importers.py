"""Turns django-guardian's rows, and Django's model permissions, into rules."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from django.apps import apps
from django.conf import settings
from django.contrib.auth.models import Group as AuthGroup
from django.contrib.auth.models import Permission
from django.db.models import F, Q

from goiter_authz._core.actions import ADD, declared_permissions, normalize_action
from goiter_authz._core.batches import BATCH_SIZE
from goiter_authz._core.constants import OMITTED, ROOT
from goiter_authz._core.keys import RowRef
from goiter_authz._core.registry import ModelConfig, get_model_config, key_or_none
from goiter_authz._core.rule import ON_MODEL, ON_OBJECT
from goiter_authz._core.user_model import user_model, user_relation
from goiter_authz._engine.snapshot.reader import Snapshot
from goiter_authz._writes.grants import write_rules
from goiter_authz._writes.rule_storage import RuleBatch
from goiter_authz.models import RoleAccess
from goiter_authz.models._references import (
    content_type_id,
    model_for_content_type,
    reference_columns,
    unfiltered,
)


class Meaning(NamedTuple):
    name: str
    model: Any
    config: ModelConfig
    word: str

    @property
    def is_alias(self) -> bool:
        """Like a proxy's permission or ``update_doc``: here it is another of the model's."""
        meta = self.config.model._meta
        own = f"{meta.app_label}.{self.word}_{meta.model_name}"
        return own != self.name and own in declared_permissions()


class Table(NamedTuple):
    """Where old grants are, with the columns of the holder, the permission and the object."""

    model: Any
    holder: str  # our column for it
    columns: tuple[str, ...]
    sound: Q = Q()  # the rows that ever counted


def guardian_tables() -> Iterator[Table]:
    from guardian.models import GroupObjectPermissionBase, UserObjectPermissionBase

    for model in apps.get_models():
        if (
            issubclass(model, UserObjectPermissionBase | GroupObjectPermissionBase)
            and not model._meta.proxy
        ):
            is_user = issubclass(model, UserObjectPermissionBase)
            kind: F | int
            if model.objects.is_generic():
                key, kind = "object_pk", F("content_type")
            else:
                target: Any = model._meta.get_field("content_object").related_model
                key, kind = "content_object__pk", content_type_id(target)
            columns = ("user" if is_user else "group", "permission", key)
            holder = "user_id" if is_user else "auth_group_id"
            yield Table(model, holder, columns, Q(permission__content_type=kind))


def permission_tables() -> Iterator[Table]:
    yield Table(AuthGroup.permissions.through, "auth_group_id", ("group", "permission"))
    if field := user_relation("user_permissions"):
        yield Table(field.remote_field.through, "user_id", (field.m2m_field_name(), "permission"))


class Import:
    def __init__(self, progress: Callable[[str], None]) -> None:
        self.progress = progress
        self.read = 0
        self.skipped: Counter[str] = Counter()
        self.used: set[Meaning] = set()
        self._meanings: dict[int, Meaning] = {}
        for each in unfiltered(Permission).select_related("content_type"):
            model, name = (
                model_for_content_type(each.content_type_id),
                f"{each.content_type.app_label}.{each.codename}",
            )
            if (
                model
                and (config := get_model_config(model))
                and (word := normalize_action(name, config))
            ):
                self._meanings[each.pk] = Meaning(name, model, config, word)
        # It stands for anonymous users alone, whereas ANYONE would take in every user too.
        self.anonymous = None
        if apps.is_installed("guardian") and (
            name := getattr(settings, "ANONYMOUS_USER_NAME", "AnonymousUser")
        ):
            stand_in = unfiltered(user_model()).filter(**{user_model().USERNAME_FIELD: name})  # type: ignore[attr-defined]
            self.anonymous = stand_in.values_list("pk", flat=True).first()

    def affected(self) -> list[Meaning]:
        """The imported permissions, and those that the same rules answer, such as a parent's."""
        given = {(each.config.base_model, each.word) for each in self.used}
        found = (m for m in self._meanings.values() if (m.config.base_model, m.word) in given)
        return sorted((m for m in found if not m.is_alias), key=lambda each: each.name)

    def run(self, table: Table) -> None:
        """Each batch is its own transaction, so a run that is stopped can simply be repeated."""
        sound = unfiltered(table.model).filter(table.sound).order_by("pk")
        remaining = source = sound.values_list("pk", *table.columns)
        total, done = source.count(), 0
        if table.sound and (others := unfiltered(table.model).exclude(table.sound).count()):
            self.skipped["their permission is of another model than their object"] += others
            self.read += others
        while batch := list(remaining[:BATCH_SIZE]):
            self._store(table, [row[1:] for row in batch])
            remaining, done = source.filter(pk__gt=batch[-1][0]), done + len(batch)
            self.progress(f"{table.model._meta.label}: {done:,} of {total:,} rows")
        self.read += done

    def _store(self, table: Table, rows: list[Any]) -> None:
        wanted: dict[tuple[Any, Meaning], list[Any]] = defaultdict(list)
        for holder, permission, *key in rows:
            meaning = self._meanings.get(permission)
            if meaning is None or not (key or meaning.name in declared_permissions()):
                self.skipped["their model is not registered, or does not declare them"] += 1
            elif meaning.is_alias:
                self.skipped[f"{meaning.name} would give {meaning.word} on the model itself"] += 1
            elif table.holder == "user_id" and holder == self.anonymous:
                self.skipped["they are the anonymous user's"] += 1
            elif key and meaning.word == ADD:
                self.skipped["'add' has no meaning on one object"] += 1
            else:
                wanted[holder, meaning].append(key_or_none(meaning.config, key[0]) if key else None)
        self.used.update(meaning for _, meaning in wanted)
        is_model_level = len(table.columns) == 2
        places = Snapshot(fresh=True).relations_at(
            RowRef(m.config.base_model, key)
            for (_, m), keys in wanted.items()
            for key in keys
            if key is not None
        )
        drafts = []
        for (holder, meaning), keys in wanted.items():
            config, target = (
                meaning.config,
                {"target_kind": ON_MODEL if is_model_level else ON_OBJECT},
            )
            if not is_model_level:
                keys = [
                    key
                    for key in keys
                    if self._is_placed(places.get(RowRef(config.base_model, key)))
                ]
            if keys:
                ref = None if is_model_level else RowRef(config.base_model, keys[0])
                columns = reference_columns("target", ref) | target | {table.holder: holder}
                columns["target_type_id"] = content_type_id(
                    config.model if is_model_level else config.base_model
                )
                drafts.append(RuleBatch(RoleAccess(action=meaning.word, **columns), keys))
        write_rules(drafts, ROOT if is_model_level else OMITTED, None)

    def _is_placed(self, relations: Any) -> bool:
        if relations is None:
            self.skipped["their object is gone"] += 1
        elif len(relations.tenants) > 1:
            self.skipped["their object lies in several tenants"] += 1
        return relations is not None and len(relations.tenants) <= 1
