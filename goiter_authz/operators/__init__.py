"""Signed operator tokens and a shared registry of roles. It works without Django's settings."""

from goiter_authz._core.operator import Operator
from goiter_authz.operators._headers import InvalidToken, build_header, parse_header
from goiter_authz.operators._registry import RoleRegistry
from goiter_authz.operators._tokens import Fetcher, OperatorAuth, Verifier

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
