"""A rational function of high order through samples: vector fitting, in frequency and in time."""
