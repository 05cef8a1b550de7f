"""Finds separate conditions over one to-many relation, which are often meant for a single row."""

import json
from collections import Counter
from collections.abc import Sequence

from goiter_authz._core.model_config import ModelConfig
from goiter_authz._languages.conditions.condition import Condition, Operand
from goiter_authz._languages.conditions.parser import parse_stored_conditions
from goiter_authz._languages.conditions.paths import Path
from goiter_authz._languages.conditions.value_types import ConditionError
from goiter_authz._languages.files.document import Document
from goiter_authz._languages.rule_terms import covered_configs


def shared_relation_warnings(
    conditions: object, config: ModelConfig | None, action: str
) -> list[str]:
    """A warning for each such relation. ``conditions`` are a rule's, as they are stored."""
    if not conditions:
        return []
    text = conditions if isinstance(conditions, str) else json.dumps(conditions)
    models = [covered.model for covered in covered_configs(config, action)]
    for model in [*models, None]:
        parsed = parse_stored_conditions(text, model)
        if isinstance(parsed, ConditionError):
            continue
        uses: Counter[Path | None] = Counter()
        for condition in parsed:
            if isinstance(condition, Condition):
                uses.update({_first_to_many(operand) for operand in condition.operands})
        return sorted(_warning(path) for path, count in uses.items() if path and count > 1)
    return []


def _first_to_many(operand: Operand) -> Path | None:
    """The path as far as its first to-many relation, in the relations' own names."""
    if operand.resolved is None:
        return None
    names = []
    for hop in operand.resolved.hops:
        names.append(hop.name)
        if hop.many_to_many or hop.one_to_many:
            return Path(operand.path.root, tuple(names))
    return None


def _warning(path: Path) -> str:
    return (
        f"Several conditions read {path}, and a different row can meet each of them. If one row "
        f'must meet them all, write {{"any": {{"path": "{path}", "conditions": [...]}}}}.'
    )


def shared_relations_in_files(documents: Sequence[Document]) -> list[str]:
    """The same for the rules in files, each with its place."""
    warnings = []
    for document in documents:
        for spec in document.rules:
            for warning in shared_relation_warnings(spec.conditions, spec.config, spec.action):
                warnings.append(f"{spec.where}: {warning}")
    return list(dict.fromkeys(warnings))
