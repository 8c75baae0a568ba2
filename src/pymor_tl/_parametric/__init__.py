"""One reduced model for all parameter values.

`greedy` builds a Galerkin model of medium size from the full model at a few values, on the basis in `common_basis`.
`training` then minimizes the error against that model at many values, with the structured descent.
"""
