"""Conditions on rules: their syntax, their paths, and how values compare."""
