"""The audit log."""

from django.contrib.contenttypes.models import ContentType
from django.core.serializers.json import DjangoJSONEncoder
from django.db import models
from django.utils import timezone
from django.utils.translation import gettext_lazy as _

from goiter_authz._core.keys import MAX_KEY_LENGTH
from goiter_authz.models._fields import ExactCharField
from goiter_authz.models._natural_keys import HostTextKeyField

ADDED = "added"
CHANGED = "changed"
REMOVED = "removed"
# These two are for impersonation.
STARTED = "started"
ENDED = "ended"


class AuditEntry(models.Model):
    """One change to the policy, or the start or end of an impersonation.

    An entry holds names and keys as text rather than foreign keys, so it outlives what it is about.
    """

    created_at = models.DateTimeField(_("when"), default=timezone.now)
    # The real person, even while they impersonate. Blank for a trusted write outside a request.
    actor = models.TextField(_("who"), blank=True)
    actor_id = ExactCharField(max_length=MAX_KEY_LENGTH, blank=True)
    # The user whom the actor was impersonating, if any.
    acting_as = models.TextField(_("acting as"), blank=True)

    change = models.CharField(
        _("change"),
        max_length=16,
        choices=[
            (ADDED, _("added")),
            (CHANGED, _("changed")),
            (REMOVED, _("removed")),
            (STARTED, _("started")),
            (ENDED, _("ended")),
        ],
    )
    kind = models.CharField(
        _("kind"),
        max_length=16,
        choices=[
            ("roleaccess", _("rule")),
            ("group", _("group")),
            ("groupmember", _("member")),
            ("grouplink", _("parent group")),
            ("role", _("role")),
            ("rolelink", _("included role")),
            ("impersonation", _("impersonation")),
        ],
    )
    summary = models.TextField(_("what"))
    before = models.JSONField(_("before"), null=True, blank=True, encoder=DjangoJSONEncoder)
    after = models.JSONField(_("after"), null=True, blank=True, encoder=DjangoJSONEncoder)

    # Where the change was made, which decides who may read the entry.
    scope_name = models.TextField(_("scope"))
    scope_type = models.ForeignKey(
        ContentType, models.SET_NULL, null=True, blank=True, related_name="+", db_index=False
    )
    scope_id = HostTextKeyField(max_length=MAX_KEY_LENGTH, blank=True)
    # A deleted scope's key may be reused, so its entries pass to the tenant's managers instead.
    scope_is_gone = models.BooleanField(default=False)
    tenant_type = models.ForeignKey(
        ContentType, models.SET_NULL, null=True, blank=True, related_name="+", db_index=False
    )
    tenant_id = HostTextKeyField(max_length=MAX_KEY_LENGTH, blank=True)

    class Meta:
        verbose_name = _("audit entry")
        verbose_name_plural = _("audit entries")
        default_permissions = ()
        indexes = [
            models.Index(fields=["scope_id", "scope_type"], name="authz_audit_by_scope"),
            models.Index(fields=["tenant_id", "tenant_type"], name="authz_audit_by_tenant"),
        ]

    def __str__(self) -> str:
        return f"{self.get_change_display()}: {self.summary}"
