"""Answers questions about access: checks, lists of objects, lists of users, and explanations.

``api.py`` has the public functions. Start there, then read ``checks/evaluate.py``.
"""
