"""Finds rules that are well formed but can never apply, and says what was probably meant.

Nothing here reads the database. ``_writes/validation/dead_rules.py`` adds the stored roles.
"""
