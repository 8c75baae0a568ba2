"""Surrogates: small dense systems that stand in for a full model on a window, each with an error estimate."""
