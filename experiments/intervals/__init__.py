"""Limits on intervals: generated narrow peaks, and speed."""
