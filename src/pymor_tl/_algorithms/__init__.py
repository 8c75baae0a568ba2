"""The algorithms on small dense systems. Each serves time intervals and bands alike, and none uses an `LTIModel`."""
