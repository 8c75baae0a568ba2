"""Direct and iterative solves with full-order operators, and calls of the user's own solvers."""
