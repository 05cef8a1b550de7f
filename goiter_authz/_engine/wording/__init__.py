"""Puts stored rules, groups and roles into words."""
