"""Models with a singular `E`, whose transfer function is a strictly proper part plus a polynomial.

Both parts come from the Laurent series of `(s E - A)⁻¹` at infinity. Its terms of degree 0 and above give the
polynomial. Its coefficient `Φ` of `1/s` takes the place of `E⁻¹`: the states just after an impulse are `Φ B`, and `Φ E`
is the spectral projector onto the consistent states, which belong to the finite eigenvalues.
"""
