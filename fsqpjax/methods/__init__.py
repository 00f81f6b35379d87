"""Each method is a choice of parts."""
