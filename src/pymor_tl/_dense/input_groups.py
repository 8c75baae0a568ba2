"""The groups of inputs of a system. An initial state `x₀` is the last input, with `E x₀` as its column of `B`."""

ALL_INPUTS = slice(None)
FORCED_INPUTS = slice(-1)
INITIAL_STATE = slice(-1, None)
