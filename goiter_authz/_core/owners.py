"""What the ``owner=`` of a registration means."""
