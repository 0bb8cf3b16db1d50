"""The forms of a covariance, and how a stage map or the generator acts on each. Knows nothing of the methods."""
