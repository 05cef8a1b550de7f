"""Plain typed values and their meaning. Nothing here makes a query."""
