"""Our permission class among others, joined by ``&`` and ``|``.

DRF builds a tree of ``AND``, ``OR`` and ``NOT`` objects from such an expression. A ``NOT`` is
never looked into.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

from django.http import HttpRequest
from rest_framework.permissions import AND, NOT, OR, BasePermission

from goiter_authz.rest_framework._base_classes import BaseAuthzPermission

if TYPE_CHECKING:  # DRF imports our classes while it defines APIView, if its settings name them
    from rest_framework.views import APIView


def is_waived(request: HttpRequest, view: APIView) -> bool:
    """Does a class joined to ours by ``|`` admit the request, whatever the object?

    No guard applies to such a request: with ``IsAdminUser | AuthzPermission``, staff bypass all.
    """
    ours = [permission for permission in view.get_permissions() if holds_ours(permission)]
    if not ours:
        return False
    return all(_admits_without_object(permission, request, view) for permission in ours)


def holds_ours(permission: object) -> bool:
    """Is this ``AuthzPermission``, or an expression that contains it?"""
    if isinstance(permission, BaseAuthzPermission):
        return True
    return any(holds_ours(operand) for operand in _operands(permission))


def can_be_skipped(permission: object) -> bool:
    """Can a class that is meant for objects say yes before ours is asked at all?"""
    operands = _operands(permission)
    if not operands:
        return False
    first, second = operands
    if isinstance(permission, OR) and not holds_ours(first) and holds_ours(second):
        return _any_part_checks_objects(first) or can_be_skipped(second)
    return can_be_skipped(first) or can_be_skipped(second)


def _operands(permission: object) -> list[object]:
    if type(permission) in (AND, OR):
        return [permission.op1, permission.op2]  # type: ignore[attr-defined]
    return []


def _admits_without_object(permission: object, request: HttpRequest, view: APIView) -> bool:
    operands = _operands(permission)
    if operands:
        answers = (_admits_without_object(operand, request, view) for operand in operands)
        return all(answers) if isinstance(permission, AND) else any(answers)
    if _checks_objects(permission):
        return False
    return bool(permission.has_permission(request, view))  # type: ignore[attr-defined]


def _checks_objects(permission: object) -> bool:
    if isinstance(permission, NOT):
        return True
    object_check = type(permission).has_object_permission  # type: ignore[attr-defined]
    return object_check is not BasePermission.has_object_permission


def _any_part_checks_objects(permission: object) -> bool:
    operands = _operands(permission)
    if operands:
        return any(_any_part_checks_objects(operand) for operand in operands)
    return _checks_objects(permission)
