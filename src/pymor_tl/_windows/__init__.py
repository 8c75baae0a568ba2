"""The inner product of each kind of window, and its quadrature."""
