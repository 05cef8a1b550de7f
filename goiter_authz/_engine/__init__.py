"""Gathers the facts, then answers: check, list, who-can and explain."""
