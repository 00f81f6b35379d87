"""Adapters for SciPy and Optax."""
