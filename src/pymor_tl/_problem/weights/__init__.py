"""The weights of a user's window, turned into numbers for one full model."""
