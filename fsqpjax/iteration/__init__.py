"""One SQP iteration, its state, and the protocols that its parts follow."""
