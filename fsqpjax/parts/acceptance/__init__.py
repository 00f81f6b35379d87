"""Acceptance rules: whether a trial point is better than the iterate."""
