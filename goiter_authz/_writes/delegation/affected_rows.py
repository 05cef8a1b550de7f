"""Loads the host rows that the escalation check asks about, with a few queries for them all."""

from collections import defaultdict
from collections.abc import Iterable, Sequence

from django.db.models import Model

from goiter_authz._core.keys import Key, RowRef
from goiter_authz._core.model_config import ModelConfig, all_model_configs
from goiter_authz._core.rule import ON_OBJECT, Rule
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._engine.checks.prefetch import prefetch_objects
from goiter_authz._engine.snapshot.field_values import stored_rows
from goiter_authz._engine.wording.display_names import fetch_rows


class AffectedRows:
    """The rows that a write touches, and the scopes and target objects of its rules."""

    def __init__(
        self, context: AccessorContext, touched: Iterable[RowRef | None], rules: Sequence[Rule]
    ) -> None:
        refs = [*touched, *(rule.scope for rule in rules)]
        self._rows = fetch_rows(ref for ref in refs if ref is not None)

        self._target_objects: dict[RowRef, list[Model]] = defaultdict(list)
        for model, keys in target_keys_by_model(rules).items():
            for config in configs_extending(model):
                for key, obj in stored_rows(context.snapshot, config.model, keys).items():
                    self._target_objects[RowRef(model, key)].append(obj)

    def get(self, ref: RowRef | None) -> Model | None:
        """A touched row or a rule's scope. None for ROOT, and for a row that is gone."""
        if ref is None:
            return None
        return self._rows[ref]

    def objects_of(self, rule: Rule) -> list[Model]:
        """The object that a rule is on, once as its own model and once as each child model.

        The list is empty if the object is gone, or if the rule is not on one object.
        """
        target = target_object(rule)
        if target is None:
            return []
        return self._target_objects.get(target, [])

    def prefetch_for(self, context: AccessorContext) -> None:
        """Read ahead, so that checks on these rows make no query for each one."""
        rows = list(self._rows.values())
        for objects in self._target_objects.values():
            rows.extend(objects)
        prefetch_objects(context, rows)


def target_keys_by_model(rules: Iterable[Rule]) -> dict[type[Model], list[Key]]:
    """The keys of the single objects that these rules are on."""
    keys = defaultdict(list)
    for rule in rules:
        target = target_object(rule)
        if target is not None:
            keys[target.model].append(target.key)
    return keys


def configs_extending(model: type[Model]) -> list[ModelConfig]:
    """The model and its multi-table children. A rule on a row covers it as each of them."""
    return [config for config in all_model_configs() if model in config.lineage]


def target_object(rule: Rule) -> RowRef | None:
    if rule.target_kind != ON_OBJECT or rule.model is None or rule.key is None:
        return None
    return RowRef(rule.model, rule.key)
