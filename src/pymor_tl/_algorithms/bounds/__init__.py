"""Lower bounds on the H2 error of any reduced model, and the peak error. The proofs are in docs/lower-bounds.md.

For a model of order `r`, the Hankel kernel in time and the Loewner kernel on a band have rank `r` at most. So the
singular values of the full model's kernel beyond the first `r` bound the error, once they are divided by the norm of
the linear map from a response to its kernel. `weighted_gramians` chooses a weight for which that norm is at most 1.
`kernel_projection` computes the norm, for the discretizations in `hankel_kernel` and `loewner_kernel`. `best_bound`
takes the largest of the results.
"""
