"""A condition once it is parsed, and the JSON that a rule stores for it."""

from datetime import timedelta
from typing import NamedTuple, TypeAlias

from goiter_authz._languages.conditions.addresses import ADDRESS
from goiter_authz._languages.conditions.comparisons import ANY, IN_NETWORK
from goiter_authz._languages.conditions.context_names import NOW, type_of_context
from goiter_authz._languages.conditions.paths import CONTEXT, Path, ResolvedPath, is_path
from goiter_authz._languages.conditions.value_types import ValueType, as_json

ConditionJson: TypeAlias = dict[str, dict[str, object]]

NOW_PATH = Path(CONTEXT, (NOW,))


class Operand(NamedTuple):
    """A path in a condition, as written and as matched to a model."""

    path: Path
    resolved: ResolvedPath | None = None  # None for a value of the context
    # For {"now": "-P30D"}, whose path is context::now.
    shift: timedelta = timedelta()
    written_shift: str = ""

    @property
    def value_type(self) -> ValueType | None:
        if self.resolved is None:
            return type_of_context(self.path.steps[0])
        return self.resolved.value_type

    @property
    def is_now(self) -> bool:
        return self.path == NOW_PATH

    @property
    def context_name(self) -> str | None:
        """Its name, if it is a value that can differ between two requests at one moment."""
        if self.resolved is not None or self.is_now:
            return None
        return self.path.steps[0]

    def as_json(self) -> object:
        if self.written_shift:
            return {NOW: self.written_shift}
        return str(self.path)


class Condition(NamedTuple):
    """One comparison. Its right side is the values of some paths, together with the literals."""

    operator: str
    left: Operand
    right: tuple[Operand, ...]
    literals: tuple[object, ...]
    value_type: ValueType | None  # the literals have this type; None where only the values can tell

    @property
    def operands(self) -> tuple[Operand, ...]:
        return (self.left, *self.right)

    @property
    def comparisons(self) -> tuple["Condition", ...]:
        return (self,)

    def as_json(self, *, has_item: bool = False) -> ConditionJson:
        """The block that a rule stores for this condition."""
        values = [operand.as_json() for operand in self.right]
        for literal in self.literals:
            if self.operator == IN_NETWORK or self.value_type is ADDRESS:
                values.append(str(literal))
                continue
            value = as_json(literal)
            values.append({"literal": value} if is_path(value, has_item=has_item) else value)
        return {self.operator: {str(self.left.path): values}}


class AnyCondition(NamedTuple):
    """One of the rows at the end of a path meets all the comparisons, which call it ``item``."""

    path: Path
    rows: ResolvedPath  # ends at the primary key of those rows
    comparisons: tuple[Condition, ...]

    @property
    def operands(self) -> tuple[Operand, ...]:
        operands = [Operand(self.path, self.rows)]
        for comparison in self.comparisons:
            operands += comparison.operands
        return tuple(operands)

    def as_json(self) -> ConditionJson:
        blocks = [comparison.as_json(has_item=True) for comparison in self.comparisons]
        return {ANY: {"path": str(self.path), "conditions": blocks}}


RuleCondition: TypeAlias = Condition | AnyCondition
