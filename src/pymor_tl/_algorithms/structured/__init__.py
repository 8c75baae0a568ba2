"""The H2-optimal system with a prescribed structure.

A `Structure` parametrizes a set of systems by unconstrained arrays. `port_hamiltonian`, `bounded_real`, `oscillators`
and `affine_structure` define one each. `geodesic_descent` minimizes over any of them, with the derivatives from
`error_jacobian`, and `minimization` runs it from several starts. `kyp` computes passive starts, and `io_operator`
serves to check the passivity of a full model.
"""
