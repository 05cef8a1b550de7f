"""Rule files and role files, from bytes to validated values."""
