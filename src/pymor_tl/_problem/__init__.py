"""A model, a window and its weights as one reduction problem, from the user's arguments to the reduced model."""
