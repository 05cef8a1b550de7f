"""What the policy's admin pages and REST API share: what a manager sees and names."""
