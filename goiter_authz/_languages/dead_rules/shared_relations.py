"""Finds separate conditions over one to-many relation, which are often meant for a single row."""

from collections import Counter
from collections.abc import Sequence

from goiter_authz._languages.conditions.condition import Condition, Operand, RuleCondition
from goiter_authz._languages.conditions.paths import Path


def shared_relation_warnings(conditions: Sequence[RuleCondition]) -> list[str]:
    """A warning for each such relation."""
    uses: Counter[Path | None] = Counter()
    for condition in conditions:
        if isinstance(condition, Condition):
            uses.update({_first_to_many(operand) for operand in condition.operands})
    return sorted(_warning(path) for path, count in uses.items() if path and count > 1)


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
