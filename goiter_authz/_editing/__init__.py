"""Every write to the policy passes through here."""
