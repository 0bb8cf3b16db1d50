"""The mathematics of each method, on one process. Knows nothing of MPI or files."""
