"""Our permission class among others, joined by ``&`` and ``|``."""

from typing import Any

from rest_framework.permissions import AND, NOT, OR, BasePermission


def is_waived(request: Any, view: Any) -> bool:
    """Does a class joined to ours by ``|`` admit the request, whatever the object?"""
    ours = [each for each in view.get_permissions() if holds_ours(each)]
    return bool(ours) and all(_admits_alone(each, request, view) for each in ours)


def holds_ours(permission: Any) -> bool:
    return hasattr(permission, "_is_ours") or any(map(holds_ours, _operands(permission)))


def _operands(permission: Any) -> list[Any]:
    return [permission.op1, permission.op2] if type(permission) in (AND, OR) else []


def _admits_alone(permission: Any, request: Any, view: Any) -> bool:
    if operands := _operands(permission):
        combine = all if isinstance(permission, AND) else any
        return combine(_admits_alone(each, request, view) for each in operands)
    return not _looks_at_objects(permission) and bool(permission.has_permission(request, view))


def _looks_at_objects(permission: Any) -> bool:
    return isinstance(permission, NOT) or (
        type(permission).has_object_permission is not BasePermission.has_object_permission
    )


def can_be_skipped(permission: Any) -> bool:
    """Can a class that is meant for objects say yes before ours is asked at all?"""
    first, second = _operands(permission) or (None, None)
    if isinstance(permission, OR) and not holds_ours(first) and holds_ours(second):
        return _any_looks_at_objects(first) or can_be_skipped(second)
    return first is not None and (can_be_skipped(first) or can_be_skipped(second))


def _any_looks_at_objects(permission: Any) -> bool:
    operands = _operands(permission)
    return any(map(_any_looks_at_objects, operands)) if operands else _looks_at_objects(permission)
