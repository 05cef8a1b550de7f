"""Tables and columns that hand out access by themselves, whatever the rules on their rows say."""

from collections.abc import Collection

from django.contrib.auth.models import Group as AuthGroup
from django.db.models import Model

from goiter_authz._core.actions import MANAGE_ACCESS
from goiter_authz._core.batches import batches
from goiter_authz._core.keys import to_key
from goiter_authz._core.registry import concrete_model, registry_cache
from goiter_authz._core.user_model import user_model, user_relation
from goiter_authz._engine.checks.evaluate import evaluate
from goiter_authz._guards.writes.refusals import may_not_hand_out_access
from goiter_authz._guards.writes.write_guard import WriteGuard
from goiter_authz._writes.impersonation import is_impersonating
from goiter_authz.models._base import PolicyRow
from goiter_authz.models._references import unfiltered

SUPERUSER_FLAG = "is_superuser"
STAFF_FLAG = "is_staff"


def holds_superuser_flag(guard: WriteGuard, table: type[Model]) -> bool:
    """Is this the users' table, in a block that must keep people from making superusers?"""
    if table not in (user_model(), *user_model()._meta.get_parent_list()):
        return False
    if all(field.name != SUPERUSER_FLAG for field in table._meta.local_fields):
        return False
    return guard.watches_everything or guard.is_named(user_model()) or guard.watches_rows_in(table)


def require_superuser(guard: WriteGuard) -> None:
    if not guard.context().forced_decision:
        raise may_not_hand_out_access(guard.accessor, user_model())


def check_changed_user_field(
    guard: WriteGuard, field_name: str, user_keys: Collection[object]
) -> None:
    """Some fields of a user give access by themselves, so ``change`` is not enough for them."""
    if field_name == SUPERUSER_FLAG:
        require_superuser(guard)
    elif field_name == STAFF_FLAG and _includes_writer(guard, user_keys):
        require_root_manager(guard, user_model())  # the host may let staff past every check
    elif _is_credential(field_name):
        _require_no_superuser_taken_over(guard, user_keys)


def _includes_writer(guard: WriteGuard, user_keys: Collection[object]) -> bool:
    own_key = guard.context().identity.user_key
    return any(to_key(user_model(), key) == own_key for key in user_keys)


def _is_credential(field_name: str) -> bool:
    """Could whoever sets this field of a user sign in as them, if only by a password reset?"""
    users = user_model()
    email_field = getattr(users, "EMAIL_FIELD", "email")
    return field_name in ("password", getattr(users, "USERNAME_FIELD", None), email_field)


def _require_no_superuser_taken_over(guard: WriteGuard, user_keys: Collection[object]) -> None:
    superusers = unfiltered(user_model()).filter(**{SUPERUSER_FLAG: True})
    for batch in batches(list(user_keys)):
        if superusers.filter(pk__in=batch).exists():
            require_superuser(guard)


@registry_cache
def _auth_link_tables() -> frozenset[type[Model]]:
    """Django's own tables of who is in which ``auth.Group``, and who has which permission."""
    tables: set[type[Model]] = {AuthGroup.permissions.through}
    for field in (user_relation("groups"), user_relation("user_permissions")):
        if field is not None and field.remote_field.through is not None:
            tables.add(concrete_model(field.remote_field.through))
    return frozenset(tables)


def is_watched_access_table(guard: WriteGuard, table: type[Model]) -> bool:
    """Do the rows of this table give access, and is it the user's input that writes them?

    The policy's own tables count only where a form or serializer writes them directly. A call such
    as ``grant()`` is the application's own, and is judged when it is given ``by``.
    """
    if issubclass(table, PolicyRow):
        return guard.is_named(table)
    if table in _auth_link_tables():
        return guard.watches_everything or guard.is_named(table)
    return False


def require_root_manager(guard: WriteGuard, table: type[Model]) -> None:
    """Such a row can give access in any tenant, so it takes a manager of all tenants.

    It could give it to the real account of an impersonator, so they are refused too.
    """
    if is_impersonating() or not evaluate(guard.context(), MANAGE_ACCESS).allowed:
        raise may_not_hand_out_access(guard.accessor, table)
