"""The algorithms on small dense systems, each written once against a window. No `LTIModel` appears here."""
