"""A transfer function as a source. Its samples can be taken anywhere, and have no noise."""
