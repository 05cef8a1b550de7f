"""With ``ADD_STRANGERS = False``, a write may not put a stranger on the path to a row's owners."""

from collections.abc import Sequence

from django.db.models import Model

from goiter_authz._core.keys import RowRef
from goiter_authz._core.model_config import get_model_config
from goiter_authz._core.user_model import user_model
from goiter_authz._engine.accessor_context import AccessorContext
from goiter_authz._engine.checks.prefetch import prefetch_objects
from goiter_authz._guards.writes import moves
from goiter_authz._guards.writes.owner_paths import active_owner_steps
from goiter_authz._guards.writes.owners import is_accessor
from goiter_authz._guards.writes.path_steps import AnyForeignKey, PathStep, owner_steps_in
from goiter_authz._guards.writes.refusals import cannot_judge
from goiter_authz._guards.writes.rows import load_rows, load_rows_where
from goiter_authz._guards.writes.statements import Insert, RowValues, Update, is_expression
from goiter_authz._guards.writes.write_guard import WriteGuard
from goiter_authz._writes.delegation.strangers import (
    may_name_strangers,
    require_members,
    tenants_to_name_from,
)
from goiter_authz.models._references import unfiltered

# The value in a key to a user, and the tenants to which that user has to belong.
_Named = tuple[object, frozenset[RowRef]]


def check_insert(guard: WriteGuard, insert: Insert) -> None:
    for step, key in _steps_to_users(guard, insert.table):
        context = guard.context()
        objects = [obj for obj in insert.objects if _names_another(guard, key, vars(obj))]
        if step.is_key_of_source and get_model_config(insert.table) is not None:
            named = [
                (getattr(obj, key.attname), _tenants_of_new_row(guard, context, obj))
                for obj in objects
            ]
        else:
            named = _named_by_links(context, step, key, [vars(obj) for obj in objects])
        require_members(context, named, key.target_field.name)


def check_update(guard: WriteGuard, update: Update, old_rows: Sequence[RowValues]) -> None:
    """Call it after the statement, which may have moved the rows to another tenant as well."""
    new_values = {field.attname: value for field, value in update.new_values.items()}
    for step, key in _steps_to_users(guard, update.table):
        changed_keys = [
            new_values.get(update.table._meta.pk.attname, row[update.table._meta.pk.attname])
            for row in old_rows
            if not set(step.columns).isdisjoint(update.changed_fields(row))
        ]
        stored_rows = [vars(row) for row in unfiltered(update.table).in_bulk(changed_keys).values()]
        links = [row for row in stored_rows if _names_another(guard, key, row)]
        context = guard.context()
        require_members(context, _named_by_links(context, step, key, links), key.target_field.name)


def _steps_to_users(guard: WriteGuard, table: type[Model]) -> list[tuple[PathStep, AnyForeignKey]]:
    """The steps to check in a table, each with its key to a user."""
    steps = [
        (step, step.target)
        for step in active_owner_steps(guard, table)
        if step.target is not None and issubclass(step.target.related_model, user_model())
    ]
    if steps and may_name_strangers(guard.context()):
        return []
    return steps


def _names_another(guard: WriteGuard, key: AnyForeignKey, row: RowValues) -> bool:
    value = row[key.attname]
    if is_expression(value):
        raise cannot_judge(guard.accessor, key.model, f"the database computes the {key.name}")
    return value is not None and not is_accessor(guard.context(), key, value)


def _tenants_of_new_row(
    guard: WriteGuard, context: AccessorContext, obj: Model
) -> frozenset[RowRef]:
    config = get_model_config(obj.__class__)
    if config is None:
        return frozenset()
    (parents,) = context.snapshot.placements(config, [obj])
    tenants: set[RowRef] = set()
    for parent in (*parents, moves.group_scope_for_new_row(context, guard.request, config)):
        if parent is not None:
            tenants.update(tenants_to_name_from(context, parent))
    return frozenset(tenants)


def _named_by_links(
    context: AccessorContext, step: PathStep, key: AnyForeignKey, links: Sequence[RowValues]
) -> list[_Named]:
    """A link lies where its own row does, if that is registered, or else with the owned rows."""
    if step.is_key_of_source and get_model_config(step.table) is not None:
        pk_name = step.table._meta.pk.attname
        rows_by_key = load_rows(step.table, [link[pk_name] for link in links])
        prefetch_objects(context, list(rows_by_key.values()))
        return [
            (link[key.attname], _tenants_of(context, rows_by_key[link[pk_name]])) for link in links
        ]

    step = _step_into_table(step)
    # To keep the queries few, each user must belong wherever one of the statement's links leads.
    sources = [link[step.source.attname] for link in links]
    owned_rows = load_rows_where(step.config, step.source_lookup, sources)
    prefetch_objects(context, owned_rows)
    places = {_tenants_of(context, row) for row in owned_rows} or {frozenset()}
    return [(link[key.attname], tenants) for link in links for tenants in places]


def _step_into_table(step: PathStep) -> PathStep:
    """In ``seats__user``, a new seat has no key yet, but the step before leads to its board."""
    for other in owner_steps_in(step.table):
        if other.config is step.config and other.path == step.path and other.target is None:
            return other
    return step


def _tenants_of(context: AccessorContext, row: Model) -> frozenset[RowRef]:
    relations = context.snapshot.relations_of(row)
    return frozenset() if relations is None else tenants_to_name_from(context, relations)
