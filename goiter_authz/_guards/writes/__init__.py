"""The write guard: judges the ORM writes that are made on a user's behalf.

``blocks``        ``acting_as()``, ``trusted()``, and ``guard_writes()`` for the adapters
``interception``  hands each INSERT, UPDATE and DELETE to the guard, as one of the ``statements``
``write_guard``   what one block knows: which models it watches, and what it has allowed so far
``inserts``, ``updates``, ``deletes``   judge one kind of statement each, with the help of:

``cascades``      which writes Django makes as a part of a delete
``changes``       ``change`` on stored rows and their many-to-many fields
``moves``         where a row is put
``scope_links``   the links of a many-to-many scope, as moves
``linked_rows``   a new row that gets its scopes from such links
``generic_orphans``  rows whose generic key a new row would come to match
``owners``        who owns a new row
``owner_paths``   changes on the way from a stored row to its owners
``deny_escapes``  whether a write takes something out from under a deny on the writer
``key_changes``   an instance that is saved under another key
``seats``         what a write does to the host's membership tables
``seat_roles``    the roles that seats gain when their scope comes to lie elsewhere
``privileges``    tables and columns that hand out access by themselves
"""
