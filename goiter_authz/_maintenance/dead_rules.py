"""Finds the rules and roles, in files or in the tables, that can never apply."""

from collections import Counter
from collections.abc import Collection, Iterator, Sequence

from django.utils import timezone

from goiter_authz._core.batches import batches
from goiter_authz._core.constants import OMITTED
from goiter_authz._core.exceptions import PolicyError
from goiter_authz._core.membership_tables import membership_tables
from goiter_authz._engine.rules.file_rules import FileRuleResolver
from goiter_authz._engine.snapshot.reader import Snapshot
from goiter_authz._languages.dead_rules.diagnosis import ActionUse, find_problems, is_undeclared
from goiter_authz._languages.dead_rules.in_files import (
    file_role_finder,
    use_in_rule,
    uses_in_roles,
)
from goiter_authz._languages.files.document import Document, RuleSpec
from goiter_authz._languages.files.name_syntax import GivenScope
from goiter_authz._writes.validation.dead_rules import (
    slips_in_rule,
    stored_role_finder,
    uses_in_row,
)
from goiter_authz.models import Role, RoleAccess
from goiter_authz.models._references import unfiltered


def problems_in_files(documents: Sequence[Document]) -> list[str]:
    """The files' problems, in the light of their own roles and of the stored ones."""
    uses = list(_uses_with_their_scopes(documents))
    find_in_files = file_role_finder(documents)
    find_in_tables = stored_role_finder(uses)
    return find_problems(uses, lambda use: find_in_files(use) or find_in_tables(use))


def _uses_with_their_scopes(documents: Sequence[Document]) -> Iterator[ActionUse]:
    specs_to_resolve = []
    defined_groups = []
    for document in documents:
        defined_groups += [group.name for group in document.groups]
        yield from uses_in_roles(document.roles)
        for spec in document.rules:
            use = use_in_rule(spec, spec.scope)
            # An object always lies in its default scope, which then matters only for finding roles.
            if spec.scope is OMITTED and (spec.obj is None or is_undeclared(use)):
                specs_to_resolve.append(spec)
            else:
                yield use

    resolver = FileRuleResolver(Snapshot(fresh=True), specs_to_resolve, defined_groups)
    for spec in specs_to_resolve:
        yield use_in_rule(spec, _default_scope(resolver, spec))


def _default_scope(resolver: FileRuleResolver, spec: RuleSpec) -> GivenScope:
    try:
        return resolver.resolve(spec).scope
    except PolicyError:
        # Its group may be one that the files define, and that is not stored yet.
        scopes = resolver.names.scopes_to_search(spec.group or spec.accessor, OMITTED)
        return scopes[0] if scopes else OMITTED


def expired_rule_warnings(new_rule_keys: Collection[int]) -> list[str]:
    """One message for each source that has just added rules whose end is already past."""
    expired_rules = unfiltered(RoleAccess).filter(expires_at__lte=timezone.now())
    counts: Counter[str] = Counter()
    for keys in batches(list(new_rule_keys)):
        counts.update(expired_rules.filter(pk__in=keys).values_list("source", flat=True))
    return [
        f"New rules from {source!r} that never apply, as their expires_at is past: {count:,}."
        for source, count in sorted(counts.items())
    ]


def problems_in_tables() -> list[str]:
    """The stored policy's problems. Of several rules with the same one, the first is named."""
    first_places: dict[ActionUse, str] = {}
    columns = ("action", "target_kind", "target_type", "scope_type", "scope_id")
    for rule in unfiltered(RoleAccess).only(*columns).order_by("pk").iterator():
        for use in uses_in_row(rule):
            first_places.setdefault(use, f"stored rule {rule.pk}")
    uses = [use._replace(where=where) for use, where in first_places.items()]

    for role in unfiltered(Role).order_by("pk"):
        uses += [use._replace(where=f"stored role {role.name!r}") for use in uses_in_row(role)]
    uses += uses_in_membership_tables()
    return find_problems(uses, stored_role_finder(uses))


def slips_in_tables() -> list[str]:
    """The warnings about stored conditions. Of several rules with one, the first is named."""
    first_keys: dict[str, int] = {}
    for rule in unfiltered(RoleAccess).order_by("pk").iterator():
        for warning in slips_in_rule(rule):
            first_keys.setdefault(warning, rule.pk)
    return [f"stored rule {key}: {warning}" for warning, key in first_keys.items()]


def uses_in_membership_tables() -> list[ActionUse]:
    uses = []
    for table in membership_tables():
        where = f"actions= of the membership table {table.model._meta.label}"
        uses += [ActionUse(action, where=where) for action in sorted(table.actions)]
    return uses
