"""The public names: ``from goiter_authz import authz``."""

from asgiref.sync import sync_to_async as _twin

from goiter_authz._core.constants import (
    ANY_FIELD,
    ANYONE,
    AUTHENTICATED,
    EVERYTHING,
    ROOT,
    Accessor,
    Fields,
    ViaGroup,
)
from goiter_authz._core.exceptions import AccessDenied, NotListable, PolicyError, ScopeRequired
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
from goiter_authz._languages.code.declarations import query_rule, rule
from goiter_authz._tenancy.current_scope import current_scope, use_scope
from goiter_authz._tenancy.entering import scopes_for
from goiter_authz._writes.grants import deny, grant, revoke

acan = _twin(can)
acan_any = _twin(can_any)
acan_each = _twin(can_each)
adeny = _twin(deny)
aexplain = _twin(explain)
agrant = _twin(grant)
apermitted = _twin(permitted)
apermitted_fields = _twin(permitted_fields)
aprefetch = _twin(prefetch)
arequire = _twin(require)
arevoke = _twin(revoke)
acurrent_scope = _twin(current_scope)
ascopes_for = _twin(scopes_for)
awho_can = _twin(who_can)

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
    "ScopeRequired",
    "ViaGroup",
    "acan",
    "acan_any",
    "acan_each",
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
    "require",
    "revoke",
    "rule",
    "scopes_for",
    "use_scope",
    "who_can",
]
