"""The sparse path: the same iteration, on matrices with a fixed pattern."""
