"""Whatever rewrites or reads a traced program, against plain JAX, on random programs."""
