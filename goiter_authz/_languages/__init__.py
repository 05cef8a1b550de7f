"""Parsers for the ways to write a rule: conditions, rule files and rules in code.

Nothing here makes a query.
"""
