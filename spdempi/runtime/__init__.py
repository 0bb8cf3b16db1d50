"""Ranks, checkpoints, signals and progress. Knows nothing of the mathematics."""
