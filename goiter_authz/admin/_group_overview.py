"""The overview on a group's page: its place in the hierarchy, its members and its rules."""

from dataclasses import dataclass

from django.db.models import Q

from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._engine.wording.reader_names import ReaderNames
from goiter_authz._policy_editor.visibility import managed_policy_rows
from goiter_authz._sql.group_key_sets import GroupClosure
from goiter_authz._sql.key_subquery import KeySubquery
from goiter_authz.admin._group_diagram import Diagram, GroupFamily, lay_out_diagram
from goiter_authz.admin._page_helpers import Excerpt, excerpt_of
from goiter_authz.models import Group, GroupMember, RoleAccess
from goiter_authz.models._references import unfiltered


@dataclass(frozen=True)
class GroupOverview:
    """The ``overview`` variable of group_form.html."""

    picture: Diagram | None  # None if the group has neither parents nor children
    is_cut: bool  # whether the diagram leaves some groups out
    members: Excerpt[GroupMember]
    own: Excerpt[RoleAccess]  # the rules that name this group, as accessor or as target
    inherited: Excerpt[RoleAccess]  # the rules that name one of its ancestors
    elsewhere: int  # how many more rules there are, which this manager may not see


def group_overview(context: AccessorContext, group: Group) -> GroupOverview:
    family = GroupFamily(group)
    visible_groups = managed_policy_rows(context, Group).in_bulk(family.levels)
    ReaderNames(context).prepare(list(visible_groups.values()))
    diagram = lay_out_diagram(family, visible_groups) if family.links else None

    upward_closure = KeySubquery(GroupClosure([group.pk], True))
    group_and_ancestors = unfiltered(Group).filter(pk__in=upward_closure)
    reaches_group = Q(group__in=group_and_ancestors) | Q(target_group__in=group_and_ancestors)
    names_group = Q(group=group) | Q(target_group=group)

    all_rules = unfiltered(RoleAccess).filter(reaches_group)
    visible_rules = managed_policy_rows(context, RoleAccess).filter(reaches_group)
    inherited_rules = visible_rules.exclude(pk__in=unfiltered(RoleAccess).filter(names_group))
    return GroupOverview(
        picture=diagram,
        is_cut=family.is_truncated,
        members=_labelled_members(context, group),
        own=excerpt_of(context, visible_rules.filter(names_group)),
        inherited=excerpt_of(context, inherited_rules),
        elsewhere=all_rules.count() - visible_rules.count(),
    )


def _labelled_members(context: AccessorContext, group: Group) -> Excerpt[GroupMember]:
    """The group's first memberships, each given a ``label`` for the template."""
    memberships = excerpt_of(context, unfiltered(GroupMember).filter(group=group))
    for membership in memberships.rows:
        object_ref = membership._object_ref
        if object_ref:
            membership.label = membership._describe(object_ref)
        else:
            membership.label = membership._name_of(membership.member)
    return memberships
