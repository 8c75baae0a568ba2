"""Lower bounds on the error of any reduced model. The proofs are in docs/lower-bounds.md.

A kernel of the response, Hankel's in time and Loewner's on a band, has rank `r` at most for a model of order `r`. So
its singular values beyond `r` bound the error, once they are divided by the norm of the map from response to kernel.
`weighted_hankel` bounds that norm by 1. `tested_kernel` measures it, for the functions of `convolutions` in time and of
`loewner` on a band. `lower_bounds` chooses among them.
"""
