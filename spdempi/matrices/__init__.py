"""A user's matrices into a `LinearSDE`. Knows nothing of the methods."""
