"""Follows field paths such as ``"order__project"`` from one model to another."""
