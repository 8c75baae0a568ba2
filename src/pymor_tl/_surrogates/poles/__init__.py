"""What the poles of a surrogate tell of the model's: which are hidden, spurious, undamped or unstable."""
