"""Norms, Gramians, responses, optimality conditions and lower bounds."""
