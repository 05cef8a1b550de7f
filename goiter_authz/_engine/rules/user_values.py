"""The values that a condition finds on the ``user`` side."""

from collections.abc import Iterable
from typing import cast

from django.db.models import Model

from goiter_authz._core.model_config import ModelConfig
from goiter_authz._core.rule import Rule
from goiter_authz._engine.identity import Identity
from goiter_authz._engine.rules.conditions import condition_paths
from goiter_authz._engine.snapshot.field_values import preload_values, values_of_row
from goiter_authz._engine.snapshot.reader import Snapshot
from goiter_authz._languages.conditions.paths import (
    SERVICE,
    USER,
    ResolvedPath,
    is_service,
    read_attribute,
)


class UserValues:
    """Reads ``user::`` paths: fields from the user's stored row, attributes from the instance."""

    def __init__(self, identity: Identity, snapshot: Snapshot) -> None:
        self._identity = identity
        self._snapshot = snapshot

    def preload(self, rules: Iterable[Rule], config: ModelConfig | None) -> None:
        """Read all that these rules' conditions will ask about the user, in few queries."""
        user_key = self._identity.user_key
        if user_key is None:
            return
        paths = [path for path in condition_paths(rules, config, USER) if _needs_query(path)]
        preload_values(self._snapshot, paths, [user_key])

    def read(self, path: ResolvedPath) -> list[object]:
        """The values at the end of a path. An anonymous user has none."""
        operator = self._identity.operator
        if operator and is_service(path):
            return [operator.service]
        user_key = self._identity.user_key
        if user_key is None or path.field is SERVICE:
            return []
        if _needs_query(path):
            return values_of_row(self._snapshot, path, user_key)
        if path.field:
            return [user_key]  # the only field that needs no query is the primary key
        return list(read_attribute(cast(Model, self._identity.accessor), path.rest))


def _needs_query(path: ResolvedPath) -> bool:
    """The user's key, an attribute and an operator's service are all at hand."""
    if path.hops:
        return True
    return path.field not in (None, SERVICE, path.model._meta.pk)
