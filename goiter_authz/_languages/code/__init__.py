"""Rules written in Python: declaring them, and matching them to a question."""
