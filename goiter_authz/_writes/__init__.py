"""Every write to the policy tables, with its validation and its audit entry."""
