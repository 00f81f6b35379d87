"""The parts of an iteration that all methods share."""
