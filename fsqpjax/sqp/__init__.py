"""General SQP, whose iterates may violate the nonlinear constraints."""
