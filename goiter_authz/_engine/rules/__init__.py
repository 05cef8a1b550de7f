"""Loads the rules for a question from each place they can come from."""
