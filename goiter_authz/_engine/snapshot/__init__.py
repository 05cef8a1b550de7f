"""Reads the database at one instant, and remembers what it read for a request."""
