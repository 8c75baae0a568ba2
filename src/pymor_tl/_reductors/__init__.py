"""The reductors, one method a file."""
