"""The result, its file and its figures. Knows nothing of solving."""
