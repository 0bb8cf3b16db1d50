"""The result, its file, checkpoints and figures. Knows nothing of solving."""
