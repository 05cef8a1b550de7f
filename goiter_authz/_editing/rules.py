"""What a rule must be like to be stored, and storing it once."""

from collections.abc import Sequence

from goiter_authz._editing.tenancy import Places, require_one_tenant, stored
from goiter_authz._editing.values import BATCH, batches, check_text, check_time
from goiter_authz._policy.actions import ALL, WITH_FIELDS, clean_action, permissions, word_for
from goiter_authz._policy.errors import PolicyError
from goiter_authz._policy.keys import Ref
from goiter_authz._policy.registry import Entry, entries, entry_for
from goiter_authz._policy.rule import ON_GROUP, ON_OBJECT
from goiter_authz._policy.wording import named, near_miss
from goiter_authz._tables import Group, Role, RoleAccess, refs
from goiter_authz._tables.rules import ALLOW, DENY

_MAX_PRIORITY = 2**31 - 1


def target_entry(rule: RoleAccess) -> Entry | None:
    model = refs.model_of(rule.target_type_id) if rule.target_type_id else None
    return refs.required_entry(model) if model else None


def candidates(rule: RoleAccess) -> list[Entry]:
    """The models whose rows a rule could cover."""
    entry = target_entry(rule)
    found = [each for each in entries() if entry is None or entry.model in each.lineage]
    return [each for each in found if not rule.action or word_for(rule.action, each) is not None]


def stored_action(action: object, entry: Entry | None) -> str:
    """One spelling for an action on a target, so that equal rules are found equal."""
    action = clean_action(action)
    declared = permissions().get(action, {})
    if entry and (word := word_for(action, entry)):
        return word
    models = [each for model in declared if (each := entry_for(model))]
    if declared and not models:
        refs.required_entry(next(iter(declared)))
    if entry and all(entry.model not in each.lineage for each in models):
        raise PolicyError(
            f"{action!r} is a permission of {named(models[0].model)}, so it could never apply to "
            f"{named(entry.model)}. To cover such objects in a scope, pass "
            f"on={models[0].model.__name__} and scope=."
        )
    return action


def clean(rule: RoleAccess) -> None:
    """Check a rule's own values, and bring them into their stored form."""
    if rule.effect not in (ALLOW, DENY):
        raise PolicyError(f"An effect is 'allow' or 'deny', not {rule.effect!r}.")
    if rule.role_id is None:
        rule.action = stored_action(rule.action, target_entry(rule))
    if type(rule.priority) is not int or abs(rule.priority) > _MAX_PRIORITY:
        raise PolicyError(f"A priority is a whole number of 32 bits, not {rule.priority!r}.")
    check_time("starts_at", rule.starts_at)
    check_time("expires_at", rule.expires_at)
    if rule.starts_at and rule.expires_at and rule.starts_at >= rule.expires_at:
        raise PolicyError(
            f"The rule would never hold: starts_at ({rule.starts_at}) must come before "
            f"expires_at ({rule.expires_at})."
        )
    check_text("A description", rule.description)
    rule.scope_id = str(rule.scope_id)
    rule.fields = _clean_fields(rule) if rule.fields else []
    if rule.conditions:
        raise PolicyError("Conditions are not supported.")
    rule.conditions = []


def _clean_fields(rule: RoleAccess) -> list[str]:
    models = candidates(rule)
    words = {word_for(rule.action, entry) for entry in models}
    if rule.action and words.isdisjoint({ALL, *WITH_FIELDS}):
        raise PolicyError(f"Fields limit only view, add and change, not {rule.action!r}.")
    known = {key: name for entry in models for key, name in entry.field_names.items()}
    names = [rule.fields] if isinstance(rule.fields, str) else rule.fields
    for name in names:
        if not isinstance(name, str) or name not in known:
            where = named(models[0].model) if len(models) == 1 else "the models that it covers"
            raise PolicyError(f"{name!r} is not a field of {where}.{near_miss(name, known)}")
    return sorted({known[name] for name in names})


class Surroundings:
    """The stored groups, roles and host rows that some rules name."""

    def __init__(self, rules: Sequence[RoleAccess]) -> None:
        self.groups = stored(Group, [g for r in rules for g in (r.group_id, r.target_group_id)])
        self.roles = stored(Role, [rule.role_id for rule in rules])
        self.places = Places(
            [
                *(each._scope_ref for each in (*self.groups.values(), *self.roles.values())),
                *(ref for rule in rules for ref in (rule._scope_ref, rule._target_ref)),
            ]
        )

    def default_scope(self, rule: RoleAccess) -> Ref | None:
        if rule.target_kind == ON_OBJECT and (ref := rule._target_ref):
            side = self.places.of_object(ref)
            if len(side.tenants) > 1:
                raise PolicyError(f"{side} lies in several tenants. Pass scope= to choose one.")
            return next(iter(side.tenants), None)
        groups = (self.groups[each] for each in (rule.target_group_id, rule.group_id) if each)
        scope = next(filter(None, (group._scope_ref for group in groups)), None)
        if scope is None and rule.target_kind != ON_GROUP:
            raise PolicyError(
                f"The rule for {named(rule.accessor)} on {named(rule.target)} has no scope, and "
                "would hold in every tenant. Pass scope=<an account or project>, or "
                "scope=authz.ROOT if that is meant."
            )
        return scope

    def require_one_tenant(self, rule: RoleAccess) -> None:
        things = [self.groups[each] for each in (rule.group_id, rule.target_group_id) if each]
        things += [self.roles[rule.role_id]] if rule.role_id else []
        sides = [self.places.of_named(thing) for thing in things]
        if ref := rule._target_ref:
            sides.append(self.places.of_object(ref))
        if ref := rule._scope_ref:
            sides.append(self.places.of_scope(ref))
        require_one_tenant("The rule", sides)


def set_scope(rule: RoleAccess, ref: Ref | None) -> None:
    rule.scope_type_id = refs.type_id(ref.model) if ref else None
    rule.scope_id = str(ref.key) if ref else ""


def check_rule(rule: RoleAccess) -> None:
    if (
        sum(
            each is not None
            for each in (rule.user_id, rule.group_id, rule.auth_group_id, rule.audience)
        )
        != 1
    ):
        raise PolicyError("A rule needs exactly one accessor.")
    if not rule.target_kind:
        raise PolicyError("A rule needs a target: an object, a Group, a model or EVERYTHING.")
    if rule.action and rule.role_id:
        raise PolicyError("A rule holds one action or one role, not both.")
    clean(rule)
    Surroundings([rule]).require_one_tenant(rule)


def store(rules: Sequence[RoleAccess]) -> list[RoleAccess]:
    """The rows for checked rules of one source, made where they are not there yet."""
    wanted = {rule._digest(): rule for rule in rules}
    source = rules[0].source if rules else ""
    found: dict[str, RoleAccess] = {}
    while missing := [digest for digest in wanted if digest not in found]:
        table = refs.rows(RoleAccess)
        # Conflicts are skipped, so that the same grant at the same moment makes one row.
        table.bulk_create([wanted[each] for each in missing], BATCH, ignore_conflicts=True)
        stale = False
        for batch in batches(missing):
            for row in table.filter(digest__in=batch, source=source):
                if row._digest() == row.digest:
                    found[row.digest] = row
                else:
                    _refresh_digest(row)
                    stale = True
        if not stale and len(found) < len(wanted):
            # MariaDB skips every kind of error here, a dangling key among them.
            raise PolicyError("The rule could not be stored. Does its accessor still exist?")
    return [found[digest] for digest in wanted]


def _refresh_digest(row: RoleAccess) -> None:
    """Free the digest of a row that ``update()`` or raw SQL has turned into another rule."""
    table = refs.rows(RoleAccess)
    taken = table.filter(digest=row._digest(), source=row.source).exists()
    table.filter(pk=row.pk).update(digest=f"copy {row.pk}" if taken else row._digest())
