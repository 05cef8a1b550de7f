"""Who is asking. Working this out makes no query."""

from typing import cast

from django.contrib.auth.models import AnonymousUser
from django.db.models import Model

from goiter_authz._core.allow_all import is_allow_all_active
from goiter_authz._core.constants import Accessor
from goiter_authz._core.keys import Key, to_key
from goiter_authz._core.operator import Operator
from goiter_authz._core.rule import Principal
from goiter_authz._core.user_model import user_model
from goiter_authz.models._references import is_beside_policy, policy_location


class Identity:
    """An accessor, sorted into a user, an operator or an anonymous user."""

    __slots__ = ("accessor", "cache_key", "forced_decision", "operator", "user_key")

    def __init__(self, accessor: object) -> None:
        self.accessor = cast(Accessor, accessor)
        self.operator: Operator | None = None
        # Set only for an active user who is saved beside the policy: nobody else has groups or
        # rules of their own.
        self.user_key: Key | None = None
        # True allows everything: an active superuser, or anybody under allow_all().
        # False refuses everything: an inactive or unsaved user.
        # None leaves the answer to the rules, so never test this for truth alone.
        self.forced_decision: bool | None = None

        model = user_model()
        if isinstance(accessor, model):
            self._identify_user(accessor, model)
        elif isinstance(accessor, Operator):
            self.operator = accessor
        elif not isinstance(accessor, AnonymousUser):
            raise TypeError(
                f"The accessor must be a user, AnonymousUser or Operator, not {accessor!r}."
            )
        if is_allow_all_active():
            self.forced_decision = True

        # Tells this accessor's entries in the request cache from those of others.
        self.cache_key: Operator | Key | None = self.operator or self.user_key

    def _identify_user(self, user: Model, model: type[Model]) -> None:
        is_active = getattr(user, "is_active", True)
        pk = user.pk
        if is_active and pk is not None and is_beside_policy(user, policy_location()):
            self.user_key = to_key(model, pk)
        if is_active and getattr(user, "is_superuser", False):
            self.forced_decision = True
        elif self.user_key is None:
            self.forced_decision = False

    @property
    def user(self) -> Principal | None:
        """The accessor as a rule would name them, if they are a saved user, active or not."""
        accessor: object = self.accessor
        if isinstance(accessor, user_model()) and accessor.pk is not None:
            return Principal("user", to_key(user_model(), accessor.pk))
        return None
