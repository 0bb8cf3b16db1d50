"""From a configuration to an immutable problem. Knows nothing of grids, MPI or result files."""
