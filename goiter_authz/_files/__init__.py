"""Rule files and role files, from bytes to checked values. Nothing here makes a query."""
