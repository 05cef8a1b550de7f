"""Plain values and their meaning: rules, precedence, actions, the registry. No queries."""
