"""The public API, used as ``from goiter_authz import authz``.

This module only gathers names. Follow an import to find the code.
"""

from asgiref.sync import sync_to_async

from goiter_authz._core.constants import (
    ANY_FIELD,
    ANYONE,
    AUTHENTICATED,
    EVERYTHING,
    ROOT,
    Accessor,
    Fields,
    ViaGeneric,
    ViaGroup,
)
from goiter_authz._core.exceptions import (
    AccessDenied,
    NotListable,
    PolicyError,
    PolicyWarning,
    ScopeRequired,
)
from goiter_authz._core.membership_tables import register_membership
from goiter_authz._core.registry import register
from goiter_authz._engine.api import (
    can,
    can_any,
    can_each,
    explain,
    permitted,
    permitted_fields,
    prefetch,
    require,
    who_can,
)
from goiter_authz._engine.explain import Decision
from goiter_authz._engine.fluent import check
from goiter_authz._engine.snapshot.request_cache import cached
from goiter_authz._engine.snapshot.request_context import use_context
from goiter_authz._guards.writes.blocks import acting_as, trusted
from goiter_authz._languages.code.declarations import query_rule, rule
from goiter_authz._languages.conditions.context_names import register_context
from goiter_authz._tenancy.current_scope import current_scope, use_scope
from goiter_authz._tenancy.entering import scopes_for
from goiter_authz._writes.grants import deny, grant, revoke

# Each function that makes queries has an async version, with Django's "a" prefix.
acan = sync_to_async(can)
acan_any = sync_to_async(can_any)
acan_each = sync_to_async(can_each)
adeny = sync_to_async(deny)
aexplain = sync_to_async(explain)
agrant = sync_to_async(grant)
apermitted = sync_to_async(permitted)
apermitted_fields = sync_to_async(permitted_fields)
aprefetch = sync_to_async(prefetch)
arequire = sync_to_async(require)
arevoke = sync_to_async(revoke)
acurrent_scope = sync_to_async(current_scope)
ascopes_for = sync_to_async(scopes_for)
awho_can = sync_to_async(who_can)

__all__ = [
    "ANYONE",
    "ANY_FIELD",
    "AUTHENTICATED",
    "EVERYTHING",
    "ROOT",
    "AccessDenied",
    "Accessor",
    "Decision",
    "Fields",
    "NotListable",
    "PolicyError",
    "PolicyWarning",
    "ScopeRequired",
    "ViaGeneric",
    "ViaGroup",
    "acan",
    "acan_any",
    "acan_each",
    "acting_as",
    "acurrent_scope",
    "adeny",
    "aexplain",
    "agrant",
    "apermitted",
    "apermitted_fields",
    "aprefetch",
    "arequire",
    "arevoke",
    "ascopes_for",
    "awho_can",
    "cached",
    "can",
    "can_any",
    "can_each",
    "check",
    "current_scope",
    "deny",
    "explain",
    "grant",
    "permitted",
    "permitted_fields",
    "prefetch",
    "query_rule",
    "register",
    "register_context",
    "register_membership",
    "require",
    "revoke",
    "rule",
    "scopes_for",
    "trusted",
    "use_context",
    "use_scope",
    "who_can",
]
