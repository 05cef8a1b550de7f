"""Writes made with ``by=``: the actor may give only what they hold."""
