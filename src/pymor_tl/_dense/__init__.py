"""Small dense systems and the linear algebra on them. Knows nothing of windows or of pyMOR models."""
