"""Fields that find things by name, and the search behind them."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any

from django import forms
from django.contrib.admin.widgets import AutocompleteSelect
from django.db.models import CharField, Model, Q, QuerySet
from django.http import Http404, JsonResponse
from django.urls import reverse
from django.utils.translation import gettext as _

from goiter_authz._core.action_names import ALL_ACTIONS, clean_action
from goiter_authz._core.actions import (
    ADD,
    CHANGE,
    DELETE,
    IMPERSONATE,
    MANAGE_ACCESS,
    VIEW,
    permissions_of_model,
)
from goiter_authz._core.exceptions import PolicyError
from goiter_authz._core.registry import all_model_configs, scope_models
from goiter_authz._core.user_model import user_model
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._engine.wording.display_names import preload_display_names
from goiter_authz._policy_editor import visibility as visible
from goiter_authz._policy_editor.identifiers import (
    KINDS,
    choosable,
    constants,
    identifier_of,
    label,
    resolve,
    users_named,
)
from goiter_authz.models._base import PolicyRow
from goiter_authz.models._group import OWN_GROUP
from goiter_authz.models._references import unfiltered

_EACH = 10


def search_view(site: Any, request: Any, kind: str) -> JsonResponse:
    accessor_context, term = (
        AccessorContext(request.user),
        request.GET.get("term", "").replace("\0", "")[:200],
    )
    if kind not in KINDS or not visible.manages_any(accessor_context):
        raise Http404
    found = list(_search(site, request, accessor_context, kind, term))
    preload_display_names([each for each in found if isinstance(each, PolicyRow)])
    results = {identifier_of(each, kind): label(each) for each in found}
    return JsonResponse({"results": [{"id": key, "text": text} for key, text in results.items()]})


def _search(
    site: Any, request: Any, accessor_context: AccessorContext, kind: str, term: str
) -> Iterator[Any]:
    sorts = KINDS[kind]
    if "word" in sorts:
        yield from (word for word in _words() if term.lower() in f"{word} {label(word)}")
    for sort in ("group", "role", "auth_group"):
        if sort in sorts:
            own = Q(name=OWN_GROUP) if term.lower() in _("members of") else Q()
            named = choosable(accessor_context, sort).filter(Q(name__icontains=term) | own)
            yield from named.order_by("name", "pk")[: 2 * _EACH]
    if "user" in sorts:
        yield from users_named(term)
        yield from _matching(visible.users(accessor_context), _user_columns(), term)
    plain: list[Any] = [config.model for config in all_model_configs() if "model" in sorts]
    plain += constants(accessor_context, kind)
    yield from (each for each in plain if term.lower() in label(each).lower())
    for model in _searched(kind, term) if "object" in sorts else ():
        managed = unfiltered(model).filter(visible.managed_rows(accessor_context, model))
        yield from _matching(managed, _columns(site, request, model), term)
    if "word" in sorts and term:
        with suppress(PolicyError):
            yield clean_action(term)  # any word is an action


def _words() -> list[str]:
    declared = [
        word for config in all_model_configs() for word in permissions_of_model(config).values()
    ]
    usual = (VIEW, ADD, CHANGE, DELETE, ALL_ACTIONS)
    return list(dict.fromkeys([*usual, *declared, MANAGE_ACCESS, IMPERSONATE]))


def _searched(kind: str, term: str) -> list[type[Model]]:
    roots = [config.model for config in all_model_configs() if config.model is config.base_model]
    if kind == "scope":
        return [model for model in roots if model in scope_models()]
    return [model for model in roots if term and (kind != "member" or model is not user_model())]


def _user_columns() -> list[str]:
    model: Any = user_model()
    wanted = (model.USERNAME_FIELD, model.get_email_field_name(), "first_name", "last_name")
    return [field.name for field in model._meta.fields if field.name in wanted]


def _columns(site: Any, request: Any, model: type[Model]) -> list[str]:
    """The model's own columns among its admin's search_fields, or else its first text column."""
    own = [field.name for field in model._meta.fields if not field.is_relation]
    given = (
        site.get_model_admin(model).get_search_fields(request) if site.is_registered(model) else ()
    )
    texts = [
        f.name for f in model._meta.fields if isinstance(f, CharField) and f.name != "password"
    ]
    return [name for each in given if (name := each.lstrip("^=@")) in own] or texts[:1] or ["pk"]


def _matching(found: QuerySet[Any], columns: Iterable[str], term: str) -> QuerySet[Any]:
    test = Q(*(Q(**{f"{name}__icontains": term}) for name in columns), _connector=Q.OR)
    return (found.filter(test) if term else found).order_by("pk")[:_EACH]


class Picker(forms.Field):
    """Its value is the thing itself, or a list of them."""

    def __init__(self, kind: str, *, many: bool = False, **kwargs: Any) -> None:
        self.kind, self.many = kind, many
        super().__init__(widget=_ManyWidget if many else _Widget, **kwargs)

    def prepare(self, accessor_context: AccessorContext, site: Any, initial: Any) -> None:
        """What the row names already stays valid, even where the actor could not choose it."""
        self._accessor_context = accessor_context
        self._known = {identifier_of(each, self.kind): each for each in _listed(initial)}
        url = reverse(f"{site.name}:goiter_authz_pick", args=[self.kind])
        self.widget.attrs.update(
            {"data-ajax--url": url, "data-allow-clear": str(not self.required).lower()}
        )

    def _thing(self, text: str) -> Any:
        if text not in self._known:
            self._known[text] = resolve(self._accessor_context, self.kind, text)
        return self._known[text]

    def to_python(self, value: Any) -> Any:
        try:
            found = [self._thing(e) if isinstance(e, str) else e for e in _listed(value)]
        except PolicyError as error:
            raise forms.ValidationError(str(error)) from None
        return found if self.many else next(iter(found), None)

    def prepare_value(self, value: Any) -> list[str]:
        texts, self.widget.choices = [], [] if self.many else [("", "")]
        for each in _listed(value):
            with suppress(PolicyError):
                thing = self._thing(identifier_of(each, self.kind))
                texts.append(identifier_of(thing, self.kind))
                self.widget.choices.append((texts[-1], label(thing)))
        return texts

    def has_changed(self, initial: Any, data: Any) -> bool:
        before = {identifier_of(each, self.kind) for each in _listed(initial)}
        return not self.disabled and before != set(_listed(data))


def _listed(value: Any) -> list[Any]:
    return [each for each in (value if isinstance(value, list) else [value]) if each]


class _Widget(forms.Select):
    """Django's own autocomplete script, pointed at our search."""

    def __init__(self) -> None:
        super().__init__(
            {
                "class": "admin-autocomplete authz-picker",
                "data-theme": "admin-autocomplete",
                "data-ajax--delay": 200,
                "data-width": "32em",
                "data-placeholder": "",
            }
        )

    @property
    def media(self) -> forms.Media:
        stock: Any = AutocompleteSelect
        return stock(None, None).media + forms.Media(css={"all": ["goiter_authz/admin.css"]})  # type: ignore[no-any-return]

    def use_required_attribute(self, initial: Any) -> bool:
        return False  # the browser cannot point at an element that select2 has hidden


class _ManyWidget(_Widget, forms.SelectMultiple):
    pass
