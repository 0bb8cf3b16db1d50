"""Ranks, threads and memory. The only part that imports mpi4py; knows nothing of the mathematics."""
