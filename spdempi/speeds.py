"""The cost model's speeds, in seconds on one core of a recent x86 server. Only their ratios decide anything."""

CALL = 1.5e-6  # one small NumPy call
FLOP = 1 / 40e9  # one operation inside a matrix product
TOUCH = 0.4e-9  # one number, read or written by an elementwise operation
TRANSFORM = 4e-9  # one number, transformed or differentiated along one axis
SPARSE = 1e-9  # one entry of a sparse matrix or factor, applied to one vector
LATENCY = 2e-6  # one message between nodes
BYTE = 1 / 10e9  # one byte between nodes


def eigh_seconds(size: float) -> float:
    """A symmetric eigenproblem."""
    return 10 * CALL + 9e-8 * size**2 + 1.7e-10 * size**3


def inverse_seconds(size: float) -> float:
    return 8 * CALL + 2e-8 * size**2 + 4 * size**3 * FLOP
