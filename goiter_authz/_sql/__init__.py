"""All hand-written SQL. Values travel as parameters and names are quoted.

A check runs two statements, ``select_relations`` and ``select_rules``. A list is an ordinary
queryset, filtered by key sets. Both are made of walks: chains of common tables that start from a
few rows and follow links through scopes, groups or roles.

The statements use the same short names throughout:

    p   the previous table of a walk        k     a row's key
    h   a row of the host's                 grp   a group's id
    e   the two ends of a relation          ends  when a membership expires
    g   a group
    m   a group membership
    l   a link between groups or roles
    r   a rule
"""
