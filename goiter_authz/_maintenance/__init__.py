"""The work behind ``manage.py authz``: load, dump, lint, verify and the importers."""
