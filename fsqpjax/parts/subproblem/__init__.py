"""Subproblem solvers, which give a direction and its multipliers."""
