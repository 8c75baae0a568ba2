"""Argument checks, warnings, caches, pickles and BLAS threads, for all other layers."""
