"""Generated problems in odd units, each solved and then solved again from its answer."""
