"""Rules written in Python: declaring them, and finding those that a question concerns."""
