"""Lists: which objects may an accessor act on, and which users may act on an object?

A check evaluates rules in Python for one object. A list gives the same answers for a whole table
by turning the rules into one ``Q``. Read the files in this order:

``list_objects``    picks the rules for a list of objects
``rule_selection``  has the steps in picking rules that several kinds of list share
``reached_rows``    says which rows each kind of rule reaches
``filter_builder``  combines those rows by precedence, and chooses the form of the SQL
``child_finders``   brings in the denies on multi-table children of the model
``rows_as_scopes``  lists the scopes in which something is allowed, such as adding
``can_any``         asks whether a row that does not exist yet could be allowed
``list_users``      does what ``list_objects`` does, over the table of users
``scope_filters``   narrows a table to a scope, whatever the rules say
"""
