"""Random requests to the example's admin."""

from example_project.billing.models import Account, Folder, Invoice, Project
from tests.guards.oracle import Ref
from tests.guards.visitor import APPROVE, Request

MODELS = [Invoice, Invoice, Invoice, Project, Project, Folder, Account]
INLINE_FIELDS = ["number", "amount", "status"]


def _list_path(model):
    return f"/admin/billing/{model._meta.model_name}/"


def _row_path(ref, page):
    return f"{_list_path(ref.model)}{ref.pk}/{page}/"


def _formset(prefix, stored_rows, new_rows=()):
    data = {
        f"{prefix}-INITIAL_FORMS": len(stored_rows),
        f"{prefix}-TOTAL_FORMS": len(stored_rows) + len(new_rows),
    }
    for index, values in enumerate([*stored_rows, *new_rows]):
        data |= {f"{prefix}-{index}-{name}": value for name, value in values.items()}
    return data


def _form(model, values):
    if model is Project:
        return _formset("invoices", []) | values
    return values


def list_rows(visitor):
    return Request("GET", _list_path(visitor.pick(MODELS)))


def filter_rows(visitor):
    if visitor.chance(0.4):
        margin = visitor.marker(Invoice, "margin")
        return Request("GET", _list_path(Invoice), {"margin": margin}, guess=margin)
    filters = [
        {"project__id__exact": visitor.pick(visitor.state.refs(Project)).pk},
        {"status__exact": visitor.value("status")},
        {"o": visitor.pick(["1", "2", "-3", "4"])},
        {"_facets": "True"},
    ]
    return Request("GET", _list_path(Invoice), visitor.pick(filters))


def search(visitor):
    model, field = visitor.pick([(Invoice, "margin"), (Invoice, "number"), (Project, "name")])
    marker = visitor.marker(model, field)
    return Request("GET", _list_path(model), {"q": marker}, guess=marker)


def detail(visitor):
    return Request("GET", _row_path(visitor.row(visitor.pick(MODELS)), "change"))


def add_page(visitor):
    """The query string fills in the form, and a raw id widget names the row with that key."""
    initial = {
        "folder": visitor.pick(visitor.state.refs(Folder)).pk,
        "account": visitor.pick(visitor.state.refs(Account)).pk,
    }
    return Request("GET", f"{_list_path(visitor.pick(MODELS))}add/", initial)


def history(visitor):
    return Request("GET", _row_path(visitor.row(visitor.pick([Invoice, Project])), "history"))


def delete_page(visitor):
    return Request("GET", _row_path(visitor.row(visitor.pick(MODELS), "delete"), "delete"))


def autocomplete(visitor):
    field = {"app_label": "billing", "model_name": "project", "field_name": "account"}
    return Request("GET", "/admin/autocomplete/", field | {"term": visitor.pick(["", "zq"])})


def create(visitor):
    model = visitor.pick(MODELS)
    values = visitor.new_row(model)
    if model is Invoice:
        values = {"amount": 0, "margin": 0, "status": "draft"} | values
    return Request("POST", f"{_list_path(model)}add/", _form(model, values))


def _change(visitor, models, make_values, action="change"):
    ref = visitor.row(visitor.pick(models), action)
    values = visitor.readable_values(ref) | make_values(ref.model)
    return Request("POST", _row_path(ref, "change"), _form(ref.model, values))


def update(visitor):
    return _change(visitor, MODELS, visitor.edit)


def move(visitor):
    return _change(visitor, [Invoice, Folder, Project], visitor.destination)


def change_owner(visitor):
    return _change(visitor, [Invoice], visitor.owner, "manage_access")


def save_as_new(visitor):
    return _change(visitor, [Invoice], lambda model: visitor.place(model) | {"_saveasnew": "1"})


def delete(visitor):
    ref = visitor.row(visitor.pick([*MODELS, Folder]), "delete")
    return Request("POST", _row_path(ref, "delete"), {"post": "yes"})


def _run_action(visitor, name, model, action):
    keys = [ref.pk for ref in visitor.rows(model, action)]
    data = {"action": name, "_selected_action": keys, "select_across": int(visitor.chance(0.15))}
    return Request("POST", _list_path(model), data)


def custom_action(visitor):
    request = _run_action(visitor, "approve", Invoice, "approve")
    request.data["index"] = 0
    request.effect = APPROVE
    return request


def delete_selected(visitor):
    request = _run_action(visitor, "delete_selected", visitor.pick([*MODELS, Folder]), "delete")
    request.data |= {"post": "yes"} if visitor.chance(0.8) else {"index": 0}
    return request


def list_editable(visitor):
    refs = visitor.rows(Invoice, "change")
    rows = [{"id": ref.pk, "status": visitor.value("status")} for ref in refs]
    return Request("POST", _list_path(Invoice), _formset("form", rows) | {"_save": "1"})


def inline(visitor):
    invoice = visitor.row(Invoice, "change")
    project = Ref(Project, visitor.state.rows[invoice]["project"])
    if visitor.chance(0.15):
        project = visitor.row(Project, "change")  # the invoice is likely to be another's
    readable = visitor.readable_values(invoice)
    stored_row = {"id": invoice.pk, "project": project.pk}
    stored_row |= {field: readable.get(field) for field in INLINE_FIELDS}
    new_rows = []
    step = visitor.pick(["change", "change", "delete", "add"])
    if step == "change":
        field = visitor.pick(INLINE_FIELDS)
        stored_row[field] = visitor.value(field)
    elif step == "delete":
        stored_row["DELETE"] = "on"
    else:
        new_rows.append({field: visitor.value(field) for field in INLINE_FIELDS})
    data = visitor.readable_values(project) | _formset("invoices", [stored_row], new_rows)
    return Request("POST", _row_path(project, "change"), data, implied_field="project")


def drag(visitor):
    data = {
        "cmd": "move_node",
        "cut_item": visitor.row(Folder, "change").pk,
        "pasted_on": visitor.row(Folder, "change").pk,
        "position": visitor.pick(["last-child", "last-child", "left", "right"]),
    }
    return Request("POST", _list_path(Folder), data)


# How many of each in about a thousand requests. A page costs as much as several calls of the API.
WEIGHTS = {
    list_rows: 3,
    filter_rows: 1.5,
    search: 1.5,
    detail: 4,
    add_page: 1,
    history: 1.5,
    delete_page: 2,
    autocomplete: 4,
    create: 2,
    update: 2,
    move: 2,
    change_owner: 1,
    save_as_new: 1,
    delete: 3,
    custom_action: 2,
    delete_selected: 2,
    list_editable: 2,
    inline: 2,
    drag: 6,
}
