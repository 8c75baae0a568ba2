"""The kinds of window, each with its inner product and quadrature, and the public classes that stand for them."""
