"""From the result of a method to a pyMOR model, with the warnings that go with it."""
