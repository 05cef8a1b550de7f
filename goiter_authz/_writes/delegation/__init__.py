"""Writes made with ``by=``: the actor may give only what they hold.

``effects`` works out what a write would do, and ``escalation`` decides whether the actor may do it.
"""
