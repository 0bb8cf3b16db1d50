"""The algorithms. `staged.py` has the paper's Steps 1, 2 and 3. Knows nothing of grids or files."""
