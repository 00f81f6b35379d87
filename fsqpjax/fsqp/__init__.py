"""Feasible SQP (Lawrence, 1998): FSQP′ with its minimax and working-set extensions."""
