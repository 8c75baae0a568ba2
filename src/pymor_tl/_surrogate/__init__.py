"""From a pyMOR model to a small dense surrogate, and back."""
