"""The public reductors.

They check the arguments, call a driver in `_problem` or `_parametric`, and return pyMOR models.
"""
