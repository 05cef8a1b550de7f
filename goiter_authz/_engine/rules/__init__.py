"""Where rules come from (the tables, stores, Django's permissions), and when they apply."""
