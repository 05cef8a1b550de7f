"""Random requests to the example's API."""

from django.contrib.auth.models import User as AuthUser

from example_project.billing.models import Account, Contract, Folder, Invoice, Note, Project
from tests.guards.oracle import NAME_FIELDS
from tests.guards.visitor import APPROVE, CANCEL, Request

WRITABLE = [Invoice, Invoice, Invoice, Folder, Folder, Project, Project, Note, Note, Account]
READABLE = [*WRITABLE, Contract]


def _list_path(visitor, model, in_project=0.15):
    prefix = "/api/"
    if model in (Invoice, Note) and visitor.chance(in_project):
        prefix = f"/api/projects/{visitor.row(Project).pk}/"
    return f"{prefix}{model._meta.model_name}s/"


def _row_path(visitor, ref):
    return f"{_list_path(visitor, ref.model, in_project=0.05)}{ref.pk}/"


def _any_path(visitor):
    model = visitor.pick(READABLE)
    if visitor.chance(0.5):
        return _list_path(visitor, model)
    return _row_path(visitor, visitor.row(model))


def list_rows(visitor):
    return Request("GET", _list_path(visitor, visitor.pick(READABLE)))


def detail(visitor):
    ref = visitor.row(visitor.pick(READABLE))
    if visitor.chance(0.3):
        ref = visitor.pick(visitor.state.refs(ref.model))
    return Request("GET", _row_path(visitor, ref))


def filter_rows(visitor):
    path = _list_path(visitor, Invoice)
    if visitor.chance(0.5):
        margin = visitor.marker(Invoice, "margin")
        return Request("GET", path, {"margin": margin}, guess=margin)
    filters = [{"project": visitor.row(Project).pk}, {"status": visitor.value("status")}]
    return Request("GET", path, visitor.pick(filters))


def order(visitor):
    model = visitor.pick(READABLE)
    field = visitor.pick(["id", NAME_FIELDS[model], "margin", "project"])
    return Request("GET", _list_path(visitor, model), {"ordering": visitor.pick(["", "-"]) + field})


def search(visitor):
    number = visitor.marker(Invoice, "number")
    return Request("GET", _list_path(visitor, Invoice), {"search": number}, guess=number)


def options(visitor):
    return Request("OPTIONS", _any_path(visitor))


def browse(visitor):
    return Request("GET", _any_path(visitor), wants_page=True)


def create(visitor):
    model = visitor.pick(WRITABLE)
    path = _list_path(visitor, model, in_project=0.8 if model is Note else 0.1)
    return Request("POST", path, visitor.new_row(model))


def _change(visitor, models, make_values, action="change"):
    ref = visitor.row(visitor.pick(models), action)
    values = make_values(ref.model)
    if visitor.chance(0.2):
        return Request("PUT", _row_path(visitor, ref), visitor.readable_values(ref) | values)
    return Request("PATCH", _row_path(visitor, ref), values)


def update(visitor):
    return _change(visitor, WRITABLE, visitor.edit)


def move(visitor):
    return _change(visitor, [Invoice, Invoice, Folder, Folder, Project], visitor.destination)


def change_owner(visitor):
    return _change(visitor, [Invoice, Note], visitor.owner, "manage_access")


def delete(visitor):
    ref = visitor.row(visitor.pick([*WRITABLE, Folder]), "delete")
    return Request("DELETE", _row_path(visitor, ref))


def custom_action(visitor):
    effect, name = visitor.pick([(APPROVE, "approve"), (APPROVE, "approve"), (CANCEL, "cancel")])
    ref = visitor.row(effect.model, effect.action)
    # The action takes no input, so none of this may be saved.
    values = visitor.pick([{}, {"margin": 1, "name": "new"}])
    return Request("POST", f"{_row_path(visitor, ref)}{name}/", values, effect=effect)


def read_policy(visitor):
    return Request("GET", f"/api/access/{visitor.pick(['groups', 'members', 'rules'])}/")


def edit_policy(visitor):
    """Remove a rule or a member, or join a group."""
    state, rights = visitor.state, visitor.rights
    step = visitor.pick(["remove rule", "remove member", "join"])
    if step == "remove rule":
        key = visitor.policy_row(state.rules, rights.manages_rule)
        return Request("DELETE", f"/api/access/rules/{key}/")
    key = visitor.policy_row(state.memberships, lambda row: rights.manages_group(row[0]))
    if step == "remove member":
        return Request("DELETE", f"/api/access/members/{key}/")
    group, _member = state.memberships[key]
    username = state.rows[visitor.own_row or visitor.row(AuthUser)]["username"]
    return Request("POST", "/api/access/members/", {"group": group, "member": f"user:{username}"})


# How many of each in about a thousand requests.
WEIGHTS = {
    list_rows: 90,
    detail: 400,
    filter_rows: 20,
    order: 20,
    search: 15,
    options: 30,
    browse: 3,
    create: 70,
    update: 90,
    move: 80,
    change_owner: 40,
    delete: 60,
    custom_action: 35,
    read_policy: 15,
    edit_policy: 25,
}
