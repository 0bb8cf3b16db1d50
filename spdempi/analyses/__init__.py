"""The questions that a user can ask, each from a problem to a result."""
