"""What to call a row that may not be named."""

from django.db.models import Model
from django.utils.text import capfirst
from django.utils.translation import gettext as _


def anonymous_label(row: Model) -> str:
    """What stands for a hidden row where it has to be told from others."""
    values = {"model": capfirst(row._meta.verbose_name), "key": row.pk}
    return _("%(model)s %(key)s (not shown)") % values
