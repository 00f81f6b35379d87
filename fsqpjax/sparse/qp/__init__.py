"""Sparse QPs, and their factors."""
