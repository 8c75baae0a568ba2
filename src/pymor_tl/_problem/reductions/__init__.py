"""The drivers behind the reductors. Each chooses surrogates and starts for a method, and runs it on a `Problem`."""
