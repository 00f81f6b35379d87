"""Problems as people type them: whole numbers, exact zeros, ties, and starts of 0 and 1."""
