"""Compiling loops into single CPU kernels. It acts on traced programs, and knows no solver.

XLA's CPU runtime launches each operation on its own, which costs more than the arithmetic of a
small problem. A marked call becomes one kernel, provided that XLA hands nothing inside it to a
library. So operations that it would hand over are first restated, and a loop that holds anything
else is fused in runs of equations.
"""
