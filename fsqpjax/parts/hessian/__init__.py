"""Hessian models: what the QP takes for the curvature of the Lagrangian."""
