"""A fitted model of any kind, and its answers in the user's units."""
