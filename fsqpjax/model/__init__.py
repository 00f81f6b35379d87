"""What the user states, checked once and turned into rows."""
