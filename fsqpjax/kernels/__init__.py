"""Linear algebra and control flow: arrays in, arrays out, no knowledge of the solver."""
