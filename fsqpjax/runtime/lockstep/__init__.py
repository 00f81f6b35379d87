"""Running one member's traced program on many lanes at once, for an accelerator.

`jax.vmap` would put the members on the first axis, index with gathers and scatters, run both
branches of every choice, and let a member that has left a loop keep the loops inside it going.
Here the lanes are the last axis, small arrays are indexed by masks, each loop and branch knows
which lanes are in it, and a queue keeps the lanes full. That is for the solver's own operations:
the user's functions go to `jax.vmap` whole.
"""
