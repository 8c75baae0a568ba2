"""Surrogates of a model with states: rational Krylov projections, or the model itself if it is small."""
