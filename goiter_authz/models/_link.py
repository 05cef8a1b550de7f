"""The base of the tables that link a group to its parents, and a role to those that it includes."""
