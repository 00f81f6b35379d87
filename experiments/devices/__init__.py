"""Reading the programs that the compilers of an A100 and a TPU v5e make, with neither there."""
