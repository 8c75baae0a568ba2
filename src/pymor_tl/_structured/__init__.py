"""The H2-optimal system with a prescribed structure.

A `Structure` parametrizes a set of systems by unconstrained arrays. `geodesic_descent` minimizes over any of them, with
the derivatives from `error_jacobian`, and `minimization` runs it from several starts. `structured_reduction` drives
that for a problem, and `structured_fits` for samples.
"""
