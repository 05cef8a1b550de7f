"""Base classes by which the guards recognize our public classes.

The public classes import the guards, so the guards cannot import them in turn.
"""

from rest_framework.permissions import BasePermission


class BaseAuthzPermission(BasePermission):
    """The base of ``AuthzPermission``."""


class HidesFields:
    """A view or a serializer that leaves out hidden fields, so it may be given any visible row."""


class ReadsNoField:
    """A serializer field that is given the whole row, but shows none of its values."""
