"""Small dense systems and the linear algebra on them, independent of windows and of pyMOR models."""
