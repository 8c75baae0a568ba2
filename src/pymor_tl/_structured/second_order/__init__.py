"""Second-order systems: their structures and their starts."""
