"""A typed equation into a `LinearSDE` on a spectral grid. Knows nothing of the methods."""
