"""The termination test, which every method shares."""
