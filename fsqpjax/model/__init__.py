"""What the user states, checked once and flattened to arrays, and what comes back."""
