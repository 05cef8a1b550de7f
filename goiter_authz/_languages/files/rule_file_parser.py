"""Checks the data of a rule file against the models, and turns it into a Document.

Parsing goes on after a problem, so that one run reports them all. What is built from invalid data
never gets out: ``from_files`` and ``from_data`` raise if there was any problem.
"""

import json
from collections.abc import Iterable, Mapping

from goiter_authz._core.action_names import MAX_ACTION_LENGTH
from goiter_authz._core.constants import OMITTED
from goiter_authz._core.exceptions import PolicyError
from goiter_authz._core.keys import RowRef
from goiter_authz._core.model_config import ModelConfig, require_model_config
from goiter_authz._languages import rule_terms
from goiter_authz._languages.files import value_syntax
from goiter_authz._languages.files.definition_parser import parse_groups, parse_roles
from goiter_authz._languages.files.document import Document, RuleSpec
from goiter_authz._languages.files.file_reader import Location, files_in, read_file
from goiter_authz._languages.files.item_reader import ItemReader
from goiter_authz._languages.files.name_syntax import (
    GivenScope,
    Name,
    OtherNamespace,
    parse_accessor,
    parse_group_name,
    parse_object,
    parse_resource,
    parse_role_name,
    parse_scope,
    parse_text,
)
from goiter_authz._languages.files.parsed_data import MAX_NESTING, NestedTooDeep
from goiter_authz._languages.files.problems import (
    Problems,
    describe_key_position,
    describe_position,
)
from goiter_authz._languages.files.role_parser import parse_sections
from goiter_authz._languages.files.word_syntax import parse_verbatim_word, split_words
from goiter_authz._languages.written_values import comma_slip, nests_deeper_than

RULE_KEYS = (
    "resource",
    "action",
    "effect",
    "description",
    "conditions",
    "accessor",
    "scope",
    "object",
    "object_group",
    "role",
    "fields",
    "priority",
    "starts_at",
    "expires_at",
    "verbatim",
)

NO_SCOPE_MESSAGE = (
    "It has no scope, and would hold in every tenant. Give it one such as 'billing.Account:1', or "
    "'root' if that is meant."
)


def parse_rule_files(locations: Iterable[Location]) -> list[Document]:
    """Parse files, and folders of them. Raises one PolicyError with the problems of them all."""
    problems = Problems()
    documents = []
    for path in files_in(locations):
        try:
            data = read_file(path)
            documents.append(_parse_document(problems, str(path), data))
        except PolicyError as error:
            problems.messages.append(str(error))
    problems.raise_if_any()
    return documents


def parse_rule_data(source: str, data: object) -> Document:
    """Parse data that has the shape of a rule file. ``source`` names it in error messages."""
    if nests_deeper_than(MAX_NESTING, data):
        raise PolicyError(f"{source}: {NestedTooDeep()}")
    problems = Problems()
    document = _parse_document(problems, source, data)
    problems.raise_if_any()
    return document


def _parse_document(problems: Problems, source: str, data: object) -> Document:
    document = Document(source)
    top_level = parse_sections(problems, source, data)

    rules = top_level.get("rules", [])
    if not isinstance(rules, list | tuple):
        where = describe_key_position(source, "rules", top_level, "rules")
        problems.add(where, "Expected a list. For no rules, write [].")
        rules = []
    for number, item in enumerate(rules, start=1):
        where = describe_position(source, f"rule {number}", item)
        try:
            document.rules.extend(_parse_rule(problems, where, item))
        except OtherNamespace as skipped:
            document.skipped += 1
            if skipped.warning is not None:
                document.warnings.append(f"{where}: {skipped.warning}")

    document.roles = parse_roles(problems, source, top_level.get("roles"))
    document.groups = parse_groups(problems, source, top_level.get("groups"))
    return document


def _parse_rule(problems: Problems, where: str, item: object) -> list[RuleSpec]:
    if not isinstance(item, Mapping):
        problems.table(where, item, RULE_KEYS)  # records that it is not a mapping
        return []
    reader = ItemReader(problems, where, item)
    problems_before = len(problems.messages)

    # The resource comes first: another service's rule is skipped, whatever else is in it.
    config = reader.parse_one("resource", parse_resource)
    resource_is_valid = len(problems.messages) == problems_before
    problems.table(where, item, RULE_KEYS)
    _check_blank_keys(reader)
    _check_required_keys(reader)
    deny = reader.parse_one("effect", value_syntax.parse_effect) == "deny"

    objects = _parse_objects(reader, config) if resource_is_valid else []
    if objects:
        config = require_model_config(objects[0].model)
    template = _parse_shared_terms(reader, config, deny)
    specs = _one_spec_per_action_or_role(reader, template)
    if not resource_is_valid:
        return []  # conditions and fields cannot be checked without their model
    if reader.verbatim:
        specs = _add_verbatim_conditions_and_fields(reader, specs)
    else:
        specs = _add_conditions_and_fields(reader, specs)

    if len(problems.messages) > problems_before:
        return []
    if not objects:
        return specs
    object_specs: list[RuleSpec] = []
    for spec in specs:
        object_specs.extend(spec._replace(obj=obj) for obj in objects)
    return object_specs


def _check_blank_keys(reader: ItemReader) -> None:
    """Treating a blank key as a missing one could silently widen the rule."""
    for key in RULE_KEYS:
        if key not in reader.item or key == "description":
            continue
        lists_no_object = key == "object" and not reader.has_value(key)
        if reader.item[key] is None or lists_no_object:
            reader.report_blank(key)


def _check_required_keys(reader: ItemReader) -> None:
    has_object = reader.has_value("object")
    has_object_group = reader.has_value("object_group")
    is_model_level = not has_object and not has_object_group

    if not reader.has_value("effect"):
        reader.report("It needs an effect: 'allow' or 'deny'.")
    if not reader.has_value("action") and not reader.has_value("role"):
        reader.report("It needs an action or a role.")
    if is_model_level and "resource" not in reader.item:
        reader.report("It needs a resource: a model, or '*' for all.")
    if has_object and has_object_group:
        reader.report("It has both an object and an object_group.")
    if is_model_level and "scope" not in reader.item and _names_an_unscoped_accessor(reader):
        reader.report(NO_SCOPE_MESSAGE)


def _names_an_unscoped_accessor(reader: ItemReader) -> bool:
    """Of all accessors, only a group has a scope that the rule could default to."""
    if not reader.has_value("accessor"):
        return False
    try:
        accessor = parse_accessor(reader.item["accessor"])
    except PolicyError:
        return False  # reported when the accessor itself is parsed
    return accessor.kind != "group"


def _parse_objects(reader: ItemReader, config: ModelConfig | None) -> list[RowRef]:
    objects = reader.parse_many("object", lambda value: parse_object(value, config))
    slip = comma_slip(reader.item.get("object"), expects_one=False)
    if slip:
        reader.report_key("object", f"It is unclear: {slip}.")
    if len({ref.model for ref in objects}) > 1:
        reader.report_key("object", "The objects of one rule are of one model.")
    return objects


def _parse_shared_terms(reader: ItemReader, config: ModelConfig | None, deny: bool) -> RuleSpec:
    """A spec with all that is the same for each of the rule's actions, roles and objects."""
    accessor = reader.parse_one("accessor", parse_accessor)
    if accessor is None:
        accessor = Name("audience", "anyone" if deny else "authenticated")
    parse_description = parse_verbatim_word if reader.verbatim else value_syntax.parse_description
    template = RuleSpec(
        where=reader.where,
        accessor=accessor,
        config=config,
        deny=deny,
        group=reader.parse_one("object_group", parse_group_name),
        scope=_parse_rule_scope(reader),
        priority=reader.parse_one("priority", value_syntax.parse_priority) or 0,
        starts_at=reader.parse_one("starts_at", value_syntax.parse_time),
        expires_at=reader.parse_one("expires_at", value_syntax.parse_time),
        description=reader.parse_one("description", parse_description) or "",
        verbatim=reader.verbatim,
        action="",
        role=None,
        obj=None,
        fields=(),
        conditions="",
    )
    reader.problems.attempt(
        reader.where, rule_terms.check_window, template.starts_at, template.expires_at
    )
    return template


def _parse_rule_scope(reader: ItemReader) -> GivenScope:
    if reader.item.get("scope") is not None:
        return reader.parse_one("scope", parse_scope)
    if any(key in reader.item for key in ("accessor", "object", "object_group")):
        return OMITTED  # it gets grant()'s default scope, once its names are looked up
    return None  # a rule for everybody on a whole model is at ROOT


def _one_spec_per_action_or_role(reader: ItemReader, template: RuleSpec) -> list[RuleSpec]:
    if reader.verbatim:
        actions = reader.parse_many(
            "action", lambda value: parse_text("An action", value, MAX_ACTION_LENGTH)
        )
    else:
        actions = reader.parse_many(
            "action", lambda value: value_syntax.parse_action(value, template.config), split_words
        )
    roles = reader.parse_many("role", parse_role_name)
    if not actions and not roles:
        return [template]  # so that its conditions and fields are still checked
    specs = [template._replace(action=action) for action in actions]
    specs += [template._replace(role=role) for role in roles]
    return specs


def _add_conditions_and_fields(reader: ItemReader, specs: list[RuleSpec]) -> list[RuleSpec]:
    """These are checked for each spec, since its action decides which models they must fit."""
    conditions_by_models: dict[tuple[ModelConfig, ...], str] = {}
    completed = []
    for spec in specs:
        if "conditions" in reader.item:
            models = tuple(rule_terms.covered_configs(spec.config, spec.action))
            if models not in conditions_by_models:
                conditions_by_models[models] = _parse_conditions(reader, spec)
            spec = spec._replace(conditions=conditions_by_models[models])
        if "fields" in reader.item:
            spec = spec._replace(fields=_parse_fields(reader, spec))
        completed.append(spec)
    return completed


def _parse_conditions(reader: ItemReader, spec: RuleSpec) -> str:
    conditions = reader.parse_one(
        "conditions", lambda value: rule_terms.stored_conditions(value, spec.config, spec.action)
    )
    return json.dumps(conditions) if conditions else ""


def _parse_fields(reader: ItemReader, spec: RuleSpec) -> tuple[str, ...]:
    fields = reader.parse_one(
        "fields",
        lambda value: rule_terms.stored_fields(split_words(value), spec.config, spec.action),
    )
    return tuple(fields or ())


def _add_verbatim_conditions_and_fields(
    reader: ItemReader, specs: list[RuleSpec]
) -> list[RuleSpec]:
    """If these do not fit the models, an allow is skipped and a deny applies, as when stored."""
    fields = tuple(reader.parse_many("fields", parse_verbatim_word))
    conditions = reader.parse_one("conditions", value_syntax.parse_json_value)
    text = "" if conditions in (None, []) else json.dumps(conditions)
    return [spec._replace(fields=fields, conditions=text) for spec in specs]
