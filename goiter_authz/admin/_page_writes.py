"""Runs a page of a host's admin under the write guard, and answers when a write is refused."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from django.contrib import messages
from django.core.exceptions import ValidationError
from django.db.models import Model
from django.http import HttpRequest
from django.utils.translation import gettext as _

from goiter_authz import authz
from goiter_authz._guards.attachment import attach, attached, detach
from goiter_authz._guards.writes.blocks import guard_writes
from goiter_authz._guards.writes.moves import InvalidPlacement
from goiter_authz._guards.writes.write_guard import WriteGuard


@dataclass
class PageWrites:
    """Attached to the request while its page runs. The parts of a page share one block."""

    write_guard: WriteGuard
    # The error for the page's form, if this is the second run after a refused save.
    form_error: ValidationError | None = None
    has_cleaned_form: bool = False
    # Gives the response to a refusal, from its text. Without it or a form, the response is a 403.
    answer_refusal: Callable[[str], object] | None = None


def run_stock_page(request: HttpRequest, model: type[Model], view: Callable[[], object]) -> object:
    """Django's own pages take no input on a GET, so what they write then is a side effect."""
    if request.method in ("GET", "HEAD", "OPTIONS"):
        return view()
    return run_guarded(request, model, view)


def page_writes_of(request: HttpRequest) -> PageWrites:
    """Call it only inside ``run_guarded()``."""
    page = attached(request, PageWrites)
    assert page is not None
    return page


def run_guarded(request: HttpRequest, model: type[Model], view: Callable[[], object]) -> object:
    """Run a view, or a part of one, and judge its writes to the model."""
    running = attached(request, PageWrites)
    if running is not None:
        running.write_guard.watch(model)
        return view()
    return _run_in_new_block(request, model, view, form_error=None)


def _run_in_new_block(
    request: HttpRequest,
    model: type[Model],
    view: Callable[[], object],
    form_error: ValidationError | None,
) -> object:
    page = None
    try:
        with guard_writes(request, [model]) as write_guard:
            page = PageWrites(write_guard, form_error)
            attach(request, page)
            try:
                return view()
            finally:
                detach(request, PageWrites)
    except (InvalidPlacement, authz.AccessDenied) as error:
        refusal = error

    list(messages.get_messages(request))  # reading them drops the message of success
    text = refusal.messages[0] if isinstance(refusal, ValidationError) else str(refusal)
    if page is not None and page.answer_refusal is not None:
        return page.answer_refusal(text)
    if page is not None and page.has_cleaned_form and form_error is None:
        # Once more, so that the form comes back with its input and the error.
        return _run_in_new_block(request, model, view, _as_form_error(refusal))
    if isinstance(refusal, InvalidPlacement):
        raise authz.AccessDenied(text) from refusal
    raise refusal


def _as_form_error(refusal: Exception) -> ValidationError:
    if isinstance(refusal, ValidationError):
        return refusal
    text = _("You may not save this here, or with this owner or these fields.")
    return ValidationError([text, str(refusal)])
