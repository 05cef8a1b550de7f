"""Lets one service act for a person, an *operator*, when it calls another service.

The caller sends its own static *service token* and, beside it, a signed *operator token* that
holds the operator's id and role names. The receiver looks those roles up in a shared registry.

This package can be imported without Django settings.
"""

from goiter_authz._core.operator import Operator
from goiter_authz.operators._fetcher import Fetcher, OperatorAuth
from goiter_authz.operators._headers import InvalidToken, build_header, parse_header
from goiter_authz.operators._registry import RoleRegistry
from goiter_authz.operators._verifier import Verifier

__all__ = [
    "Fetcher",
    "InvalidToken",
    "Operator",
    "OperatorAuth",
    "RoleRegistry",
    "Verifier",
    "build_header",
    "parse_header",
]
