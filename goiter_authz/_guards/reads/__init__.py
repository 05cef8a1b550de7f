"""Finds out which rows a property or a function reads on the way to its value.

``recording``     runs it, and notes the cached rows that it takes and the queries that it makes
``queried_rows``  turns one of those queries into the keys of the rows that it passes
``observer``      decides whether the accessor may view all of them
"""
