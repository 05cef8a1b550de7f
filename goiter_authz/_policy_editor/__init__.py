"""What the admin pages and the REST API for editing the policy have in common.

A *manager* is an accessor who holds ``manage_access`` on something.

``visibility``   which groups, roles, rules and users a manager may see
``identifiers``  the short texts by which forms and requests name them
``labels``       how they are shown to a person
``users``        finding a user by name
``saving``       writing a manager's changes
"""
