"""The optimum among the systems of one structure.

A `Structure` is a point of a set in which all numbers give a valid system. `passive`, `scattering` and `second_order`
have one each. `descent` moves any of them, with the derivatives from `tangent`. `kyp` makes passive starts.
"""
