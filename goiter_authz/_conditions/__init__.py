"""Conditions on rules: their syntax, their values, and each test in Python and in SQL."""
