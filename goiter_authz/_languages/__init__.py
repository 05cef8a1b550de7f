"""Parsers for the ways to write a rule. Nothing here makes a query."""
