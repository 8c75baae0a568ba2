"""The reductors, one method per file."""
