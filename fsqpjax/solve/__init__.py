"""Running a method: the loop, batching and derivatives."""
