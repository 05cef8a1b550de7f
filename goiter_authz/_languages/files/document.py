"""What a rule file holds, once it is validated."""

from dataclasses import dataclass, field
from datetime import datetime
from typing import NamedTuple

from goiter_authz._core.keys import RowRef
from goiter_authz._core.model_config import ModelConfig
from goiter_authz._languages.files.name_syntax import GivenScope, Name
from goiter_authz._languages.files.value_syntax import MembershipSpec


class RuleSpec(NamedTuple):
    """One action or role on one target. A rule that lists several gives one spec for each."""

    where: str
    accessor: Name
    action: str  # empty if the rule holds a role
    role: Name | None
    config: ModelConfig | None  # None if the rule is not limited to one model
    obj: RowRef | None
    group: Name | None  # the group of objects that is the target
    scope: GivenScope
    deny: bool
    priority: int
    starts_at: datetime | None
    expires_at: datetime | None
    fields: tuple[str, ...]
    conditions: str  # as JSON, or empty
    description: str
    verbatim: bool = False  # store it as it is, even if it ties two tenants


class RoleSpec(NamedTuple):
    """A role that a file defines."""

    where: str
    name: Name
    links: list[Name]  # the roles that it includes
    content: list[str]  # its own actions
    verbatim: bool = False  # store its links as they are


class GroupSpec(NamedTuple):
    """A group that a file defines."""

    where: str
    name: Name
    links: list[Name]  # its parents
    metadata: object  # None if the file gives none
    members: list[MembershipSpec]
    verbatim: bool = False  # store its links and members as they are


@dataclass
class Document:
    """The validated content of one file, or of one custom store."""

    source: str
    rules: list[RuleSpec] = field(default_factory=list)
    roles: list[RoleSpec] = field(default_factory=list)
    groups: list[GroupSpec] = field(default_factory=list)
    skipped: int = 0  # rules of other namespaces
    warnings: list[str] = field(default_factory=list)  # about skipped rules that look like ours
