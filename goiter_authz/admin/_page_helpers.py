"""What the Explain page, the Access page and the group overview share."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Generic, TypeAlias, TypeVar

from django.contrib.admin import ModelAdmin
from django.db.models import QuerySet
from django.http import HttpRequest
from django.template.response import TemplateResponse

from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._engine.wording.reader_names import ReaderNames
from goiter_authz.models._base import PolicyRow

AnyModelAdmin: TypeAlias = "ModelAdmin[Any]"

_Row = TypeVar("_Row", bound=PolicyRow)

MAX_ROWS_SHOWN = 50


@dataclass(frozen=True)
class Excerpt(Generic[_Row]):
    """The first rows of a list that may be long, and how many more there are."""

    rows: list[_Row]
    more: int


def excerpt_of(reader: AccessorContext, queryset: QuerySet[_Row]) -> Excerpt[_Row]:
    rows = list(queryset.order_by("pk")[:MAX_ROWS_SHOWN])
    ReaderNames(reader).prepare(rows)
    if len(rows) < MAX_ROWS_SHOWN:
        return Excerpt(rows, more=0)
    return Excerpt(rows, more=queryset.count() - MAX_ROWS_SHOWN)


def render_admin_page(
    model_admin: AnyModelAdmin,
    request: HttpRequest,
    template_name: str,
    variables: Mapping[str, object],
) -> TemplateResponse:
    """Render a template with the header, navigation and breadcrumbs of the admin site."""
    site = model_admin.admin_site
    request.current_app = site.name
    template_context = {**variables, **site.each_context(request), "opts": model_admin.opts}
    return TemplateResponse(request, template_name, template_context)
