"""From a pencil to a small dense surrogate with an error estimate, and back."""
