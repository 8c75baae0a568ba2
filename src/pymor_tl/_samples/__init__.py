"""Models that are known by their response alone: measurements here, and transfer functions in `function`.

The samples of a measurement form a window, and are their own surrogate. The rational fits of `fitting` stand in for
them where a method needs states. `sample_search` and `nested_fits` take the place of FHIRKA's multistart.
"""
