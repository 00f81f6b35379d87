"""Benchmarks, paper tables and worked examples. Run one with `python -m experiments.NAME`."""
