"""The search behind a picker. It suggests only what the manager may see."""

from collections.abc import Iterable

from django.contrib.admin import AdminSite
from django.db.models import CharField, Model, Q, QuerySet
from django.http import Http404, HttpRequest, JsonResponse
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
from goiter_authz._core.exceptions import NotListable, PolicyError
from goiter_authz._core.model_config import all_model_configs, scope_models
from goiter_authz._core.user_model import user_model
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._engine.checks.evaluate import evaluate
from goiter_authz._engine.lists.list_objects import permitted_filter
from goiter_authz._engine.wording.reader_names import ReaderNames
from goiter_authz._policy_editor.identifiers import (
    CATEGORIES_BY_FIELD_KIND,
    Category,
    Choice,
    choosable_rows,
    identifier_of,
    offered_constants,
)
from goiter_authz._policy_editor.labels import label_of
from goiter_authz._policy_editor.users import email_field, username_field
from goiter_authz._policy_editor.visibility import (
    find_nameable_user,
    managed_objects_filter,
    manages_anything,
    visible_users,
)
from goiter_authz.models._group import OWN_GROUP
from goiter_authz.models._references import unfiltered

_MAX_TERM_LENGTH = 200
_MAX_OBJECTS_PER_MODEL = 10
_MAX_GROUPS_OR_ROLES = 20


def search_view(site: AdminSite, request: HttpRequest, kind: str) -> JsonResponse:
    """Answer the autocomplete script with the suggestions for a picker of this kind."""
    context = AccessorContext(request.user)
    if kind not in CATEGORIES_BY_FIELD_KIND or not manages_anything(context):
        raise Http404

    choices = _Search(site, request, context, kind).suggestions()
    names = ReaderNames(context)
    names.prepare([choice for choice in choices if isinstance(choice, Model)])
    # A choice can be suggested twice. Keying by identifier keeps one of them.
    labels = {identifier_of(choice, kind): label_of(choice, kind, names) for choice in choices}
    results = [{"id": identifier, "text": label} for identifier, label in labels.items()]
    return JsonResponse({"results": results})


class _Search:
    """One manager's search for one term."""

    def __init__(
        self, site: AdminSite, request: HttpRequest, context: AccessorContext, kind: str
    ) -> None:
        self.site = site
        self.request = request
        self.context = context
        self.kind = kind
        # PostgreSQL raises on a NUL character.
        self.term = request.GET.get("term", "").replace("\0", "")[:_MAX_TERM_LENGTH]

    def suggestions(self) -> list[Choice]:
        """Whatever matches the term, in the order in which it is offered."""
        accepted = CATEGORIES_BY_FIELD_KIND[self.kind]
        choices: list[Choice] = []
        if Category.ACTION in accepted:
            choices += self._known_actions()
        for category in (Category.GROUP, Category.ROLE, Category.AUTH_GROUP):
            if category in accepted:
                choices += self._groups_or_roles(category)
        if Category.USER in accepted:
            choices += self._users()
        if Category.MODEL in accepted:
            choices += self._with_matching_label(config.model for config in all_model_configs())
        choices += self._with_matching_label(offered_constants(self.context, self.kind))
        if Category.OBJECT in accepted:
            for model in self._models_to_search():
                choices += self._managed_objects(model)
        if Category.ACTION in accepted:
            choices += self._term_as_action()
        return choices

    def _known_actions(self) -> list[str]:
        actions = [VIEW, ADD, CHANGE, DELETE, ALL_ACTIONS]
        for config in all_model_configs():
            actions += permissions_of_model(config).values()
        actions += [MANAGE_ACCESS, IMPERSONATE]
        term = self.term.lower()
        distinct_actions = dict.fromkeys(actions)
        return [action for action in distinct_actions if term in f"{action} {self._label(action)}"]

    def _term_as_action(self) -> list[str]:
        """An action needs no declaration, so whatever was typed can be one."""
        if not self.term:
            return []
        try:
            return [clean_action(self.term)]
        except PolicyError:
            return []

    def _groups_or_roles(self, category: Category) -> QuerySet[Model]:
        matches = Q(name__icontains=self.term)
        if self.term.lower() in _("members of"):
            # An object's own group is shown as "members of ...", which is not its stored name.
            matches |= Q(name=OWN_GROUP)
        rows = choosable_rows(self.context, category).filter(matches)
        return rows.order_by("name", "pk")[:_MAX_GROUPS_OR_ROLES]

    def _users(self) -> list[Model]:
        """Any user by their exact name, and the users whom the manager sees by a part of it."""
        users = []
        exact_match = find_nameable_user(self.context, self.term)
        if exact_match is not None:
            users.append(exact_match)
        name_fields = (username_field(), email_field(), "first_name", "last_name")
        columns = [field.name for field in user_model()._meta.fields if field.name in name_fields]
        users += self._first_matches(visible_users(self.context), columns)
        return users

    def _with_matching_label(self, choices: Iterable[Choice]) -> list[Choice]:
        return [choice for choice in choices if self.term.lower() in self._label(choice).lower()]

    def _label(self, choice: Choice) -> str:
        return label_of(choice, self.kind, ReaderNames(self.context))

    def _models_to_search(self) -> list[type[Model]]:
        # The objects of a multi-table child are found through its parent.
        configs = all_model_configs()
        models = [config.model for config in configs if config.model is config.base_model]
        if self.kind == "scope":
            return [model for model in models if model in scope_models()]
        if not self.term:
            return []  # only scopes are offered before anything is typed
        if self.kind == "member":
            # A user joins a group as an accessor, never as an object.
            return [model for model in models if model is not user_model()]
        return models

    def _managed_objects(self, model: type[Model]) -> list[Model]:
        """A match would reveal what a column holds, so only one that may be viewed is searched."""
        managed = unfiltered(model).filter(managed_objects_filter(self.context, model))
        columns = self._search_columns(model)
        if not self.term or columns == ["pk"]:
            return list(self._first_matches(managed, columns))

        matches = Q()
        try:
            for column in columns:
                may_view = permitted_filter(self.context, VIEW, model, (column,))
                matches |= Q(**{f"{column}__icontains": self.term}) & may_view
        except NotListable:
            rows = self._first_matches(managed, columns)
            return [row for row in rows if evaluate(self.context, VIEW, row, None, columns).allowed]
        return list(managed.filter(matches).order_by("pk")[:_MAX_OBJECTS_PER_MODEL])

    def _search_columns(self, model: type[Model]) -> list[str]:
        """The columns that the model's admin searches, else its first text column, else its key."""
        admin_columns = self._admin_search_columns(model)
        if admin_columns:
            return admin_columns
        for field in model._meta.fields:
            if isinstance(field, CharField) and field.name != "password":
                return [field.name]
        return ["pk"]

    def _admin_search_columns(self, model: type[Model]) -> list[str]:
        """The model's own columns among its admin's ``search_fields``."""
        if not self.site.is_registered(model):
            return []
        search_fields = self.site.get_model_admin(model).get_search_fields(self.request)
        names = [search_field.lstrip("^=@") for search_field in search_fields]
        own_columns = {field.name for field in model._meta.fields if not field.is_relation}
        return [name for name in names if name in own_columns]

    def _first_matches(self, rows: QuerySet[Model], columns: Iterable[str]) -> QuerySet[Model]:
        if self.term:
            matches = Q()
            for column in columns:
                matches |= Q(**{f"{column}__icontains": self.term})
            rows = rows.filter(matches)
        return rows.order_by("pk")[:_MAX_OBJECTS_PER_MODEL]
