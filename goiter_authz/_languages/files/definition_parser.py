"""Parses the roles and the groups that a rule file defines."""

from goiter_authz._languages.files import value_syntax
from goiter_authz._languages.files.document import GroupSpec, RoleSpec
from goiter_authz._languages.files.item_reader import ItemReader
from goiter_authz._languages.files.name_syntax import (
    Name,
    parse_group_name,
    parse_role_name,
    parse_scope,
    parse_text,
)
from goiter_authz._languages.files.problems import Problems
from goiter_authz._languages.files.role_parser import ROLE_KEYS, named_items, parse_role_actions

GROUP_KEYS = ("members", "parents", "name", "scope", "metadata", "metadata_json", "verbatim")


def parse_roles(problems: Problems, source: str, section: object) -> list[RoleSpec]:
    roles = []
    for where, item in named_items(problems, source, "role", section):
        role = problems.table(where, item, ROLE_KEYS)
        if role is not None:
            roles.append(_parse_role(ItemReader(problems, where, role)))
    return roles


def parse_groups(problems: Problems, source: str, section: object) -> list[GroupSpec]:
    groups = []
    for where, item in named_items(problems, source, "group", section):
        group = problems.table(where, item, GROUP_KEYS)
        if group is not None:
            groups.append(_parse_group(ItemReader(problems, where, group)))
    return groups


def _parse_role(reader: ItemReader) -> RoleSpec:
    return RoleSpec(
        where=reader.where,
        name=_parse_own_name(reader, "role"),
        links=reader.parse_many("includes", parse_role_name),
        content=parse_role_actions(reader),
        verbatim=reader.verbatim,
    )


def _parse_group(reader: ItemReader) -> GroupSpec:
    return GroupSpec(
        where=reader.where,
        name=_parse_own_name(reader, "group"),
        links=reader.parse_many("parents", parse_group_name),
        metadata=_parse_metadata(reader),
        members=reader.parse_many("members", value_syntax.parse_membership),
        verbatim=reader.verbatim,
    )


def _parse_metadata(reader: ItemReader) -> object:
    if "metadata_json" not in reader.item:
        return reader.parse_one("metadata", value_syntax.parse_metadata)
    if "metadata" in reader.item:
        reader.report("It has both metadata and metadata_json.")
    return reader.parse_one("metadata_json", value_syntax.parse_metadata_json)


def _parse_own_name(reader: ItemReader, kind: str) -> Name:
    """The name and scope of the role or group that is being defined. No scope means ROOT."""
    name = reader.problems.attempt(
        reader.where, parse_text, f"A {kind}'s name", reader.item.get("name")
    )
    if "scope" in reader.item and reader.item["scope"] is None:
        reader.report_blank("scope")
    scope = reader.parse_one("scope", parse_scope)
    return Name(kind, name or "", scope)
