"""Adds and removes links: from a group to its parent, or from a role to one that it includes."""

from typing import Any

from goiter_authz._core.constants import Accessor
from goiter_authz._core.exceptions import PolicyError
from goiter_authz._core.wording import display_name
from goiter_authz._writes.delegation.effects import authorize_link, authorize_unlink
from goiter_authz._writes.transaction import policy_transaction
from goiter_authz._writes.validation.links import LinkKeys, linked_model
from goiter_authz.models._base import NamedRow
from goiter_authz.models._link import Link
from goiter_authz.models._references import saved_key, unfiltered


def add_link(link_model: type[Link], start: NamedRow, end: NamedRow, by: Accessor | None) -> None:
    """Link ``start`` to ``end``. The ``pre_save`` receiver validates the link."""
    keys = _saved_keys(link_model, start, end)
    with policy_transaction(by):
        authorize_link(by, link_model, keys)
        # A link that a rule file made stops being the file's once it is also added by hand.
        unfiltered(link_model).update_or_create(
            defaults={"source": ""}, **_columns(link_model, keys)
        )


def remove_link(
    link_model: type[Link], start: NamedRow, end: NamedRow, by: Accessor | None
) -> None:
    """Remove the link from ``start`` to ``end``, if there is one."""
    keys = _saved_keys(link_model, start, end)
    with policy_transaction(by):
        authorize_unlink(by, link_model, keys)
        unfiltered(link_model).filter(**_columns(link_model, keys)).delete()


def _saved_keys(link_model: type[Link], start: NamedRow, end: NamedRow) -> LinkKeys:
    expected = linked_model(link_model)
    if not isinstance(end, expected):
        raise PolicyError(f"Expected a goiter_authz {expected.__name__}, not {display_name(end)}.")
    return saved_key(start), saved_key(end)


def _columns(link_model: type[Link], keys: LinkKeys) -> dict[str, Any]:
    """Keyword arguments that select the link."""
    start_field, end_field = link_model.ends
    start_key, end_key = keys
    return {f"{start_field}_id": start_key, f"{end_field}_id": end_key}
