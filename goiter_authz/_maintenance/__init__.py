"""The work behind ``manage.py authz``, and following renamed models in migrations."""
