"""Keeps the response to a save from naming a row that its writer may not view."""

import json
from collections.abc import Callable
from typing import Any

from django.contrib import messages
from django.db.models import Model
from django.http import HttpRequest, HttpResponse
from django.utils.translation import gettext as _

from goiter_authz import authz
from goiter_authz._core.actions import VIEW
from goiter_authz._core.constants import ANY_FIELD
from goiter_authz._guards.labels import anonymous_label
from goiter_authz._guards.type_aliases import AnyModelAdmin


def respond_to_save(
    model_admin: AnyModelAdmin,
    original: Callable[..., HttpResponse],
    request: HttpRequest,
    obj: Model,
    *args: Any,
    **kwargs: Any,
) -> HttpResponse:
    """Wraps ``response_add()`` and ``response_change()``."""
    response = original(request, obj, *args, **kwargs)
    if authz.can(request.user, VIEW, obj, fields=ANY_FIELD):
        return response

    list(messages.get_messages(request))  # reading them drops the one that names the row
    page_context = getattr(response, "context_data", None) or {}
    if "popup_response_data" in page_context:
        popup_data = json.loads(page_context["popup_response_data"])
        popup_data["obj"] = anonymous_label(obj)
        page_context["popup_response_data"] = json.dumps(popup_data)
        return response

    text = _("The %(model)s was saved. You may not view it.") % {"model": obj._meta.verbose_name}
    model_admin.message_user(request, text, messages.SUCCESS)
    if "_continue" in request.POST or "_saveasnew" in request.POST:
        return model_admin.response_post_save_change(request, obj)
    return response
