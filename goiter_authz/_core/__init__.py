"""Plain values and what they mean: rules, precedence, actions, the registry. It makes no query."""
