"""Switching off each recovery and tuned constant of the iteration, one at a time."""
