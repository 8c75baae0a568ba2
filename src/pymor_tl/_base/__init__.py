"""Argument checks, warnings, caches and BLAS threads, for all other layers."""
