"""Direct minimization of the windowed H2 error over poles and residues: FHIRKA, Section 3.3 of Sinani and Gugercin.

Their algorithm alternates between the best residues for given poles and a descent step on the poles. Here, from the
bottom up:

* `objective` samples the response, and `parametrization` adds `D` or a DC gain to it.
* `variable_projection` eliminates the output directions.
* `local_coordinates`, `hessian`, `hessian_products` and `quadratic_model` give the derivatives.
* `levenberg_marquardt` and `pole_descent` find a local minimum.
* `stability` keeps the poles stable, and the result small outside the window.
* `initial_guesses`, `candidate_poles`, `restarts` and `multistart` look for the best one.
* `fhirka` runs the whole, and `order_search` and `optimal_order` choose an order for a tolerance.
"""
