"""Argument checks, messages and threads: what every layer uses."""
