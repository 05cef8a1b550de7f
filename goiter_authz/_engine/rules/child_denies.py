"""A deny on a multi-table child also holds when the row is checked as another of its models.

If ``SecretBill`` extends ``Bill``, a question about a bill is asked a second time as though about
a secret bill. Of that second question only the denies count, and they are weighed together with
the rules of the first. An allow on a child never reaches the parent.
"""

from collections.abc import Iterable

from goiter_authz._core.actions import normalize_action
from goiter_authz._core.model_config import ModelConfig
from goiter_authz._core.rule import Rule
from goiter_authz._engine.snapshot.reader import Snapshot
from goiter_authz.models._references import unfiltered


def action_on_child(action: str, child: ModelConfig) -> str:
    """A normalized action, as a child knows it. The child may declare permissions of its own."""
    return normalize_action(action, child) or action


def denies_added_by_child(
    rules: Iterable[Rule], action: str, child: ModelConfig, checked_as: ModelConfig
) -> list[Rule]:
    """The denies of an action on a child, but for those that ``checked_as`` has counted already.

    A rule can be about the child through its target, or through an action such as
    ``"office.view_secretbill"``.
    """
    denies = []
    for rule in rules:
        if not rule.deny or not rule.concerns_model(child) or not rule.names_action(action, child):
            continue
        is_counted = rule.concerns_model(checked_as) and rule.names_action(action, checked_as)
        if not is_counted or checked_as.lacks_scopes_of(child):
            denies.append(rule)
    return denies


def may_have_rows_of_child(snapshot: Snapshot, config: ModelConfig, child: ModelConfig) -> bool:
    """Could some row of the model be a row of the child too?

    A model's own children always count. Siblings rarely share a row, and a deny on one should not
    close the other, so for those the tables are asked. Call this only once a deny is at hand.
    """
    if config.model in child.lineage:
        return True

    def read() -> bool:
        return unfiltered(config.model).filter(pk__in=unfiltered(child.model).values("pk")).exists()

    return snapshot.cache.get_or_read(("shares a row", config, child), read)
