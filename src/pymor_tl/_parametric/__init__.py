"""One reduced model for all parameter values."""
