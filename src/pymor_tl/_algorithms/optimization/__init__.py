"""Direct minimization of the windowed error over poles and residues: FHIRKA, Section 3.3 of Sinani and Gugercin.

Their algorithm alternates between the best residues for given poles and a descent step on the poles. Here
`variable_projection` eliminates the residues on one side, `derivatives` and `descent` move the poles and the other
side, `moves` and `search` go from one local minimum to the next for as long as the `record` says that it pays, and
`minimization` runs the whole. `order_search` calls it for a few orders, to find the least that meets a tolerance.
"""
