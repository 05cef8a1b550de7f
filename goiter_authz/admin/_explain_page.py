"""The pages that are no lists or forms: a group's overview, Explain access, and Access."""

from typing import Any

from django.contrib import messages
from django.contrib.admin.utils import unquote
from django.core.exceptions import PermissionDenied
from django.db.models import Model, Q
from django.http import Http404, HttpResponseRedirect
from django.template.response import TemplateResponse
from django.utils.translation import gettext as _

from goiter_authz import authz
from goiter_authz._core.actions import ADD, MANAGE_ACCESS, VIEW, permissions_of_model
from goiter_authz._core.keys import RowRef
from goiter_authz._core.registry import require_model_config
from goiter_authz._core.wording import display_name
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._engine.checks.evaluate import evaluate
from goiter_authz._engine.explain import explain_verdict
from goiter_authz._engine.rules.loader import RuleLoader
from goiter_authz._engine.snapshot.reader import Snapshot
from goiter_authz._engine.wording.display_names import preload_display_names
from goiter_authz._policy_editor import visibility as visible
from goiter_authz._policy_editor.identifiers import identifier_of
from goiter_authz._sql.key_sets import GroupClosure
from goiter_authz._sql.key_subquery import KeySubquery
from goiter_authz._tenancy.url_lookups import not_found_as_404, row_or_404
from goiter_authz.admin import _group_diagram as _picture
from goiter_authz.admin import _policy_forms as _forms
from goiter_authz.models import Group, GroupMember, RoleAccess
from goiter_authz.models._references import ref_to, unfiltered

_SHOWN = 50


def _some(found: Any) -> dict[str, Any]:
    first = list(found.order_by("pk")[:_SHOWN])
    preload_display_names(first)
    return {"rows": first, "more": found.count() - _SHOWN if len(first) == _SHOWN else 0}


def overview(accessor_context: AccessorContext, group: Group) -> dict[str, Any]:
    levels, links, is_cut = _picture.family(group)
    shown = visible.policy(accessor_context, Group).in_bulk(levels)
    preload_display_names(list(shown.values()))
    above = unfiltered(Group).filter(pk__in=KeySubquery(GroupClosure([group.pk], True)))
    held = Q(group__in=above) | Q(target_group__in=above)
    rules = visible.policy(accessor_context, RoleAccess).filter(held)
    own = Q(group=group) | Q(target_group=group)
    members = _some(unfiltered(GroupMember).filter(group=group))
    for each in members["rows"]:
        ref = each._object_ref
        each.label = each._describe(ref) if ref else display_name(each.member)
    return {
        "picture": links and _picture.picture(group.pk, levels, sorted(links), shown),
        "is_cut": is_cut,
        "members": members,
        "own": _some(rules.filter(own)),
        "inherited": _some(rules.exclude(pk__in=unfiltered(RoleAccess).filter(own))),
        "elsewhere": unfiltered(RoleAccess).filter(held).count() - rules.count(),
    }


def _page(model_admin: Any, request: Any, name: str, **context: Any) -> TemplateResponse:
    request.current_app = model_admin.admin_site.name
    context |= model_admin.admin_site.each_context(request) | {"opts": model_admin.opts}
    return TemplateResponse(request, f"admin/goiter_authz/{name}.html", context)


def explain_view(model_admin: Any, request: Any) -> TemplateResponse:
    if not model_admin.has_module_permission(request):
        raise PermissionDenied
    form = _forms.ExplainForm(
        request.GET if "action" in request.GET else None, initial=request.GET.dict()
    )
    _forms.prepare_pickers(form, request, model_admin.admin_site)
    answer = _answer(AccessorContext(request.user), form) if form.is_valid() else None
    return _page(
        model_admin, request, "explain", title=_("Explain access"), form=form, answer=answer
    )


def _answer(manager: AccessorContext, form: Any) -> dict[str, Any] | None:
    user, action, target, scope = (form.cleaned_data[name] for name in form.fields)
    if (
        not isinstance(target, Model)
        and not isinstance(scope, Model)
        and not visible.manages_root(manager)
    ):
        form.add_error("scope", _("Choose a scope that you manage."))
        return None

    def name(step: Model) -> str:
        # The way to a rule at ROOT can lead through another tenant's groups.
        if not isinstance(step, Group) or not step.scope_type_id:
            return display_name(step)
        is_theirs = visible.policy(manager, Group).filter(pk=step.pk).exists()
        return display_name(step) if is_theirs else _("a group elsewhere")

    accessor_context = AccessorContext(user)
    verdict = evaluate(accessor_context, action, target, scope)
    decision = explain_verdict(accessor_context, verdict, action, target, scope, name)
    paths = [
        (_("From the user to the rule"), [user], decision.group_path),
        (_("From the object to the rule"), [target], decision.target_path),
        (_("From the object to the rule's scope"), [], decision.scope_path),
    ]
    drawn = [(label, [*map(name, (*start, *path))]) for label, start, path in paths if path]
    told = [" -> ".join(map(name, path)) for _label, _start, path in paths if path]
    headline, *lines = decision._lines
    rule = decision.rule and visible.policy(manager, RoleAccess).filter(pk=decision.rule.pk).first()
    return {
        "allowed": decision.allowed,
        "headline": headline,
        "lines": [line for line in lines if not any(line.endswith(f": {each}.") for each in told)],
        "paths": drawn,
        "rule": rule,
    }


def access_view(model_admin: Any, request: Any, object_id: str) -> Any:
    with not_found_as_404([object_id]):
        obj = model_admin.get_object(request, unquote(object_id))
    if obj is None:
        raise Http404
    authz.require(request.user, MANAGE_ACCESS, obj)
    accessor_context = AccessorContext(request.user)
    form = _forms.ShareForm(request.POST if "share" in request.POST else None)
    _forms.prepare_pickers(form, request, model_admin.admin_site)
    reaching = visible.policy(accessor_context, RoleAccess).filter(pk__in=(keys := _rules_on(obj)))
    try:
        if form.is_valid():
            values = form.cleaned_data
            terms: Any = {"expires_at": values["expires_at"], "by": request.user}
            authz.grant(values["accessor"], values["actions"], obj, **terms)
        elif "revoke" in request.POST:
            rule: Any = row_or_404(reaching, "pk", request.POST["revoke"])
            rule.delete(by=request.user)
        if form.is_valid() or "revoke" in request.POST:
            model_admin.message_user(request, _("Access was changed."))
            return HttpResponseRedirect(request.path)
    except authz.PolicyError as error:
        model_admin.message_user(request, str(error), messages.ERROR)
    return _page(
        model_admin,
        request,
        "access",
        title=_("Access to %s") % display_name(obj),
        original=obj,
        token=identifier_of(ref_to(obj)),
        form=form,
        people=_people(accessor_context, obj),
        rules=_some(reaching),
        elsewhere=len(keys) - reaching.count(),
    )


def _rules_on(obj: Model) -> list[int]:
    ref: RowRef = ref_to(obj)
    rules = (
        RuleLoader(Snapshot())
        .for_objects(require_model_config(type(obj)), [ref.key])
        .get(ref.key, ())
    )
    return [rule.stored_id for rule in rules if rule.stored_id is not None]


def _people(accessor_context: AccessorContext, obj: Model) -> list[dict[str, Any]]:
    words = dict.fromkeys(permissions_of_model(require_model_config(type(obj))).values())
    words = dict.fromkeys([VIEW, *words, MANAGE_ACCESS])
    found = []
    for word in (each for each in words if each != ADD):
        try:
            users = authz.who_can(word, obj)
        except authz.NotListable:
            found.append({"action": word, "unknown": True})
            continue
        shown = list(users.filter(pk__in=visible.users(accessor_context)).order_by("pk")[:_SHOWN])
        found.append({"action": word, "users": shown, "others": users.count() - len(shown)})
    return found
