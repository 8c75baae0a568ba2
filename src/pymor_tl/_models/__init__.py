"""From a pyMOR model to a checked pencil and the solves with it, with one class for each kind of model."""
