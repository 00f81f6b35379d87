"""The largest value of a function on an interval, proven by Taylor models of its traced program."""
