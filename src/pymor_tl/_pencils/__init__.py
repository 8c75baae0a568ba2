"""The operators of a model at one parameter value, scaled, and the solves with them."""
