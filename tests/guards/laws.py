"""The three laws. Each function yields a sentence for each way in which a request broke one."""

from django.contrib.auth.models import User as AuthUser

from example_project.billing.models import Folder, Invoice, Note
from goiter_authz.models import GroupMember, RoleAccess
from tests import reference
from tests.guards.oracle import MARKER, NAME_FIELDS, OWNER_KEYS, ROOT, Ref, user_name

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
    if request.guess and response.singles_out_a_row:
        markers.add(request.guess)
    for marker in sorted(markers & before.markers.keys()):
        ref, field = before.markers[marker]
        is_name = response.is_page and field == NAME_FIELDS[ref.model]
        if is_name and marker == request.guess and response.singles_out_a_row:
            is_name = False  # a search reads the field itself
        rights = (state.rights(request.user) for state in (before, after) if ref in state.rows)
        if not any(_may_read(user_rights, ref, field, is_name) for user_rights in rights):
            yield f"it shows the {field} of {ref}: {response.excerpt(marker)}"


def _may_read(rights, ref, field, is_name):
    if rights.can("view", ref, field):
        return True
    if ref.model is AuthUser:
        return rights.may_know_user(ref)
    # A page names a row by its str(), to whoever may view any of its fields.
    return is_name and rights.can_on_some_field("view", ref)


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
        old_tables, new_tables = self.before.tables, self.after.tables
        new_members = set(new_tables[GroupMember]) - set(old_tables[GroupMember])
        for _group, user, _type_id, key in new_members:
            if user or Ref(Note, key) not in self.added:  # a new note joins its project's group
                yield "it added a member to a group"
        lost_members = set(old_tables[GroupMember]) - set(new_tables[GroupMember])
        changed_rules = old_tables[RoleAccess] != new_tables[RoleAccess]
        if (lost_members or changed_rules) and not self.deleted:
            yield "it changed the policy"

    # The third law

    def widenings(self):
        yield from self._check_owners()
        for ref in self.moved:
            changes_tenant = self.after.tenants(ref) != self.before.tenants(ref)
            if changes_tenant and not self.rights.can("manage_access", ref):
                yield f"it took {ref} to another tenant"
        if self.moved or self.deleted:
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
            if ref.model is Note and rights_after.owns(ref) and not self.rights.owns(ref):
                if not any(self.rights.can("manage_access", row) for row in (ref, *self.moved)):
                    yield f"the user became the owner of {ref}"

    def _check_denies(self):
        rights_after = self.after.rights(self.request.user)
        for ref in self.survivors:
            for deny in self.rights.unconditional_denies_on(ref):
                if deny in rights_after.unconditional_denies_on(ref):
                    continue
                if not self.rights.can("manage_access", deny.scope or ROOT):
                    yield f"{ref} got out from under the deny of {deny.action} in {deny.scope}"
