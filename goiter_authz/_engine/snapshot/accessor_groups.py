"""The groups that an accessor is in, and the scopes and tenants of those groups."""

from collections.abc import Sequence

from goiter_authz._core.keys import Key, RowRef
from goiter_authz._core.membership_tables import membership_tables
from goiter_authz._core.rule import EVERYBODY, Principal
from goiter_authz._core.seats import Seats
from goiter_authz._engine.identity import Identity
from goiter_authz._engine.snapshot.reader import Snapshot
from goiter_authz.models import Group
from goiter_authz.models._references import model_for_content_type, stored_ref, unfiltered

_ANONYMOUS_PRINCIPALS = frozenset([EVERYBODY])


class AccessorGroups:
    """One accessor's memberships, as a snapshot has them."""

    def __init__(self, identity: Identity, snapshot: Snapshot) -> None:
        self.identity = identity
        self._snapshot = snapshot

    @property
    def principals(self) -> frozenset[Principal]:
        """Every name that a rule can call the accessor by: user, groups and audiences."""
        if self.identity.user_key is None:
            return _ANONYMOUS_PRINCIPALS
        return self._snapshot.principals_of_user()

    def keys_of(self, kind: str) -> list[Key]:
        """The keys of the principals of one kind, such as ``"group"``."""
        return [principal.key for principal in self.principals if principal.kind == kind]

    @property
    def seats(self) -> Sequence[Seats]:
        """The user's seats in the host's membership tables."""
        if self.identity.user_key is None or not membership_tables():
            return ()
        return self._snapshot.graph_of_user().seats

    @property
    def scopes(self) -> frozenset[RowRef]:
        """The scopes of the user's groups and seats."""
        topic = ("group scopes", self.identity.user_key)
        return self._snapshot.cache.get_or_read(topic, self._read_scopes)

    @property
    def tenants(self) -> frozenset[RowRef]:
        """The tenants in which the user has a group or a seat."""
        topic = ("tenants", self.identity.user_key)
        return self._snapshot.cache.get_or_read(topic, self._read_tenants)

    def _read_scopes(self) -> frozenset[RowRef]:
        groups = unfiltered(Group).filter(pk__in=self.keys_of("group"), scope_type__isnull=False)
        scopes = {seats.scope for seats in self.seats}
        for scope_type, scope_id in groups.values_list("scope_type", "scope_id"):
            if model_for_content_type(scope_type):
                scopes.add(stored_ref(scope_type, scope_id))
        return frozenset(scopes)

    def _read_tenants(self) -> frozenset[RowRef]:
        tenants: set[RowRef] = set()
        for relations in self._snapshot.relations_at(self.scopes).values():
            tenants |= relations.home_tenants
        return frozenset(tenants)
