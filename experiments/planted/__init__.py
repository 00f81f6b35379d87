"""Problem families with a planted optimum, and a judge that does not trust the solver."""
