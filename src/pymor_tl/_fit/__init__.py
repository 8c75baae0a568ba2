"""Direct minimization of the windowed error over poles and residues."""
