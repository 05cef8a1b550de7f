"""Checks the writes that a user makes to the application's own models."""
