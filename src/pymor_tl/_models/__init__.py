"""What users hand in: the checks of a model, sampled data, affine terms, and `InstationaryModel`s."""
