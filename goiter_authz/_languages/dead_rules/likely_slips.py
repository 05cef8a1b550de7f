"""Gathers what is probably a slip in a rule, but may be meant. STRICT_ACTIONS refuses none of it.

A column can hold a value that its choices no longer list, for example, and a deny must be able to
name that value.
"""

from collections.abc import Sequence
from functools import cache

from django.db.models import Model

from goiter_authz._core.model_config import ModelConfig
from goiter_authz._languages.conditions.parser import parse_stored_conditions
from goiter_authz._languages.conditions.value_types import ConditionError
from goiter_authz._languages.dead_rules.dead_conditions import dead_condition_warnings
from goiter_authz._languages.dead_rules.shared_relations import shared_relation_warnings
from goiter_authz._languages.files.document import Document
from goiter_authz._languages.rule_terms import covered_configs


def slips_in_conditions(conditions: str, config: ModelConfig | None, action: str) -> list[str]:
    """The warnings about a rule's conditions, which are given as JSON text."""
    if not conditions:
        return []
    models: list[type[Model] | None] = [
        covered.model for covered in covered_configs(config, action)
    ]
    parsed = [parse_stored_conditions(conditions, model) for model in models or [None]]
    fitting = [result for result in parsed if not isinstance(result, ConditionError)]
    if not fitting:
        return []

    warnings = shared_relation_warnings(fitting[0])
    # A rule on several models may name a value that only one of them has.
    if all(dead_condition_warnings(on_model) for on_model in fitting):
        warnings += dead_condition_warnings(fitting[0])
    return warnings


def slips_in_files(documents: Sequence[Document]) -> list[str]:
    """The warnings about the rules in files, each with its place."""
    find_slips = cache(slips_in_conditions)  # a large file repeats itself
    warnings = []
    for document in documents:
        warnings += document.warnings
        for spec in document.rules:
            for warning in find_slips(spec.conditions, spec.config, spec.action):
                warnings.append(f"{spec.where}: {warning}")
    return list(dict.fromkeys(warnings))
