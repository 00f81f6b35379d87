"""Globalisations, which find the next point from a direction."""
