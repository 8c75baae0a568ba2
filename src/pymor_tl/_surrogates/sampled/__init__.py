"""Surrogates from values of a response: of a transfer function that we evaluate, or of a measurement."""
