"""May this user do this to that? The public names are in ``goiter_authz.authz``."""
