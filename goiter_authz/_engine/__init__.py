"""Gathers the relations, then answers: check, list, who-can and explain."""
