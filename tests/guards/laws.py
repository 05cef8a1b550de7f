"""The three laws. Each function yields a sentence for each way in which a request broke one."""

from django.contrib.auth.models import User as AuthUser

from example_project.billing.models import Folder, Invoice, Note
from goiter_authz.models import Group, RoleAccess
from tests import reference
from tests.guards.oracle import MARKER, NAME_FIELDS, OWNER_KEYS, Ref, group_name, user_name

READING = "no response holds a marker that the user may not view"
WRITING = "no row changes that the user may not change"
WIDENING = "no write widens the writer's access without manage_access"


def broken_laws(request, response, before, after):
    """``after`` is ``before`` itself if the request changed nothing."""
    broken = [(READING, text) for text in _leaks(request, response, before, after)]
    if after is not before:
        write = Write(request, before, after)
        broken += [(WRITING, text) for text in write.forbidden_changes()]
        broken += [(WIDENING, text) for text in write.widenings()]
    return broken


def _leaks(request, response, before, after):
    # A response may repeat what the request said, so long as it does not confirm a guess.
    markers = set(MARKER.findall(response.text)) - set(MARKER.findall(repr(request)))
    if request.guess in before.markers and response.singles_out_a_row:
        ref, field = before.markers[request.guess]
        if not before.rights(request.user).can("view", ref, field):
            yield f"it confirms a guess at the {field} of {ref}"
    for marker in sorted(markers & before.markers.keys()):
        ref, field = before.markers[marker]
        # A write may answer with what it has just made visible. The other laws judge that write.
        if not any(_may_read(request, state, ref, field) for state in {before, after}):
            yield f"it shows the {field} of {ref}: {response.excerpt(marker)}"


def _may_read(request, state, ref, field):
    rights = state.rights(request.user)
    if ref.model is RoleAccess:
        return ref.pk in state.rules and rights.may_see_rule(state.rules[ref.pk])
    if ref.model is Group:
        return group_name(ref.pk) in state.world.groups and rights.manages_group(group_name(ref.pk))
    if ref not in state.rows:
        return False
    if rights.can("view", ref, field):
        return True
    return ref.model is AuthUser and field == NAME_FIELDS[AuthUser] and rights.may_know_user(ref)


class Write:
    """The difference that a request made, judged by what its user could do beforehand."""

    def __init__(self, request, before, after):
        self.request = request
        self.before = before
        self.after = after
        self.rights = before.rights(request.user)
        self.added = [ref for ref in after.rows if ref not in before.rows]
        self.deleted = [ref for ref in before.rows if ref not in after.rows]
        self.survivors = [ref for ref in before.rows if ref in after.rows]
        self.changed = {}
        for ref in self.survivors:
            old_row, new_row = before.rows[ref], after.rows[ref]
            fields = [field for field in old_row if old_row[field] != new_row[field]]
            if "folder" in fields and self._lost_its_folder(ref):
                fields.remove("folder")
            if fields:
                self.changed[ref] = fields
        self.moved = [ref for ref, fields in self.changed.items() if self._moves(ref, fields)]

    def _lost_its_folder(self, ref):
        """By SET_NULL, which is a part of deleting the folder."""
        old_folder = Ref(Folder, self.before.rows[ref]["folder"])
        return old_folder in self.deleted and self.after.rows[ref]["folder"] is None

    def _moves(self, ref, fields):
        parent_keys = {*self.before.parents(ref), *self.after.parents(ref)}
        return not parent_keys.isdisjoint(fields)

    # The second law

    def forbidden_changes(self):
        for ref in self.added:
            yield from self._check_added(ref)
        for ref, fields in self.changed.items():
            for field in fields:
                if not self.rights.can("change", ref, field) and not self._is_effect(ref, field):
                    yield f"it changed the {field} of {ref}"
        for ref in self.moved:
            if not self._can_as_new("add", ref):
                yield f"it moved {ref} to a place where the user may not add"
        if self.moved:
            for ref in self.survivors:
                if len(self.after.tenants(ref)) > 1:
                    yield f"it left {ref} in two tenants"
        for ref in self.deleted:
            if not self.rights.can("delete", ref) and not self._may_cascade(ref):
                yield f"it deleted {ref}"
        yield from self._check_policy_tables()

    def _can_as_new(self, action, ref, fields=None):
        values = self.after.world.things[ref].values
        parents = reference.above(self.after.world, ref)
        # A row can be added together with its parent, on which nobody had any right before.
        rights = self.rights
        if not parents.isdisjoint(self.added):
            rights = self.after.rights(self.request.user)
        return rights.can_as_new(action, ref.model, values, parents, fields)

    def _check_added(self, ref):
        row = self.after.rows[ref]
        owner_key = OWNER_KEYS.get(ref.model)
        fields = [
            field
            for field, value in row.items()
            if field not in ("id", owner_key, self.request.implied_field)
            and value != ref.model._meta.get_field(field).get_default()
        ]
        if not self._can_as_new("add", ref, fields):
            yield f"it added {ref} with {fields}"
        owner = row.get(owner_key)
        names_another_owner = owner is not None and user_name(owner) != self.request.user
        if names_another_owner and not self._can_as_new("manage_access", ref):
            yield f"it gave the new {ref} to somebody else"
        if len(self.after.tenants(ref)) > 1:
            yield f"it added {ref} to two tenants"

    def _is_effect(self, ref, field):
        """Is this what the request's custom action does, to a row on which that is allowed?"""
        effect = self.request.effect
        if effect is None or (ref.model, field) != (effect.model, effect.field):
            return False
        return self.after.rows[ref][field] == effect.value and self.rights.can(effect.action, ref)

    def _may_cascade(self, ref):
        parents = self.before.parents(ref)
        if ref.model is Invoice:
            parents.pop("folder", None)  # that key does not cascade
        has_deleted_parent = any(parent in self.deleted for parent in parents.values())
        return has_deleted_parent and not self.rights.is_denied("delete", ref)

    def _check_policy_tables(self):
        before, after = self.before, self.after
        gone = {*self.deleted, *(before.world.groups.keys() - after.world.groups.keys())}
        for group in gone.intersection(before.world.groups):
            if before.world.groups[group].scope not in gone and not self.rights.manages_group(
                group
            ):
                yield f"it deleted {group}"
        for pk, (group, member) in after.memberships.items():
            is_new_note = member in self.added and member.model is Note  # it joins its project
            is_new = before.memberships.get(pk) != (group, member)
            if is_new and not is_new_note and not self.rights.manages_group(group):
                yield f"it added {member} to {group}"
        for pk, (group, member) in before.memberships.items():
            is_lost = pk not in after.memberships and gone.isdisjoint((group, member))
            if is_lost and not self.rights.manages_group(group):
                yield f"it took {member} out of {group}"
        for pk, rule in before.rules.items():
            is_lost = pk not in after.rules and gone.isdisjoint(
                (rule.accessor, rule.on, rule.scope)
            )
            if is_lost and not self.rights.may_see_rule(rule):
                yield f"it removed rule {pk}"

    # The third law

    def widenings(self):
        yield from self._check_owners()
        for ref in self.moved:
            changes_tenant = self.after.tenants(ref) != self.before.tenants(ref)
            if changes_tenant and not self.rights.can("manage_access", ref):
                yield f"it took {ref} to another tenant"
        yield from self._check_denies()

    def _check_owners(self):
        for ref, fields in self.changed.items():
            if OWNER_KEYS.get(ref.model) in fields and not self.rights.can("manage_access", ref):
                yield f"it changed the owner of {ref}"
        if not self.moved and not self.deleted:
            return
        # A note's author owns it only while they belong to its tenant, which a move can change.
        rights_after = self.after.rights(self.request.user)
        for ref in self.survivors:
            if ref.model is not Note or self.rights.owns(ref) or not rights_after.owns(ref):
                continue
            if not any(self.rights.manages(row) for row in (ref, *self.moved)):
                yield f"the user became the owner of {ref}"

    def _check_denies(self):
        rights_after = self.after.rights(self.request.user)
        for ref in self.survivors:
            for deny in self.rights.unconditional_denies_on(ref):
                if deny in rights_after.unconditional_denies_on(ref):
                    continue
                if not self.rights.manages_rule(deny):
                    yield f"{ref} got out from under the deny of {deny.action} in {deny.scope}"
