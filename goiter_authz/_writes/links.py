"""TODO."""

from goiter_authz._core.exceptions import PolicyError
from goiter_authz._core.wording import display_name
from goiter_authz._writes.delegation.effects import authorize_link
from goiter_authz._writes.transaction import policy_transaction
from goiter_authz._writes.validation.links import linked_model
from goiter_authz.models._base import Link, NamedRow
from goiter_authz.models._references import saved_key, unfiltered


def add_link(link: type[Link], start: NamedRow, end: NamedRow, by: object) -> None:
    _set_link(link, start, end, by, linked=True)


def remove_link(link: type[Link], start: NamedRow, end: NamedRow, by: object) -> None:
    _set_link(link, start, end, by, linked=False)


def _set_link(
    link: type[Link], start: NamedRow, end: NamedRow, by: object, *, linked: bool
) -> None:
    if not isinstance(end, linked_model(link)):
        raise PolicyError(
            f"Expected a goiter_authz {linked_model(link).__name__}, not {display_name(end)}."
        )
    pair = saved_key(start), saved_key(end)
    ends = {f"{name}_id": key for name, key in zip(link.ends, pair, strict=True)}
    with policy_transaction(by):
        authorize_link(by, link, pair, linked=linked)
        if linked:
            unfiltered(link).update_or_create(**ends, defaults={"source": ""})
        else:
            unfiltered(link).filter(**ends).delete()
