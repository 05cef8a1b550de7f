"""What a group, role, link or rule must be like to be stored."""
