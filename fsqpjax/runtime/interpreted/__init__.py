"""Running a traced program on NumPy, so that a first answer need not wait for the compiler.

Only the solver's own operations run there. XLA compiles the user's functions, each alone, and any
operation that has no rule here. A loop that has run for long enough goes on in compiled code.
"""
