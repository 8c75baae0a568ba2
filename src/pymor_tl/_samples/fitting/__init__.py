"""Rational approximation of samples by vector fitting, in frequency and in time."""
