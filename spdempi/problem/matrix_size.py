"""The limits on a matrix's size, checked before its entries are stored."""

import math
from collections.abc import Sequence

from spdempi.errors import InputError
from spdempi.problem.data_files import DataFiles

_LONGEST_SIDE = 20_000_000  # a basis of some hundred such vectors already fills a node
_DENSE_ENTRIES = 500_000_000  # 4 GB
_BYTES_PER_ENTRY = 16  # of a dense matrix: the numbers as they are read, and a checked copy
_BYTES_PER_ROW = 16  # of a sparse one: where each row begins, in the same two copies


def shape_text(shape: Sequence[int]) -> str:
    return " x ".join(map(str, shape))


def require_size(shape: Sequence[int], dense: bool, files: DataFiles) -> None:
    """Refuse a `shape` that is empty, absurd, or too large for the memory. A `dense` matrix stores its zeros too."""
    if 0 in shape:
        raise InputError(f"the matrix is empty (size {shape_text(shape)}). Give one with entries.")
    if max(shape, default=1) > _LONGEST_SIDE or (dense and math.prod(shape) > _DENSE_ENTRIES):
        limit = f"{_DENSE_ENTRIES:,} entries, zeros included, and " * dense + f"{_LONGEST_SIDE:,} rows or columns"
        raise InputError(f"the size {shape_text(shape)} is over the limit of {limit}. Check it, or reduce the model.")
    needed = _BYTES_PER_ENTRY * math.prod(shape) if dense else _BYTES_PER_ROW * max(shape)
    files.require_memory(f"a {'dense' if dense else 'sparse'} matrix of size {shape_text(shape)}", needed)
