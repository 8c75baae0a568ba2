"""Direct minimization of the windowed H2 error over poles and residues. `fhirka` is the algorithm of the paper.

* Its steps: `variable_projection` finds the residues for given poles, and `pole_descent` moves the poles, with
  the `derivatives`.
* What they work on: `objective` samples the response, and `parametrization` adds a free `D` to it.
* The search for the best minimum: `best_minimum`, `initial_guesses`, `multistart`, `restarts` and `stopping_rule`.
* The options: `stability`, `prescribed_gain`, and `order_search` with `optimal_order` for a tolerance.
"""
