"""The variables of MATLAB's files. Strings, dates and other objects are stored as numbers that only refer to them."""

import io
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from spdempi.problem.variables import NUMBERS, TEXT, Variable

_KINDS = dict.fromkeys(("double", "single", "logical", "sparse"), NUMBERS) | dict.fromkeys(("char", "string"), TEXT)
_KINDS |= {f"{sign}int{bits}": NUMBERS for sign in ("", "u") for bits in (8, 16, 32, 64)}


def matlab_variables(data: bytes) -> dict[str, Variable]:
    """Those of the formats from version 5 to 7. Each is looked at alone, since SciPy cannot list an object."""
    from scipy.io import matlab

    def read(part: io.BytesIO) -> Any:
        return next(value for name, value in matlab.loadmat(part).items() if not name.startswith("__"))

    variables = {}
    for name, part in matlab.varmats_from_mat(io.BytesIO(data)):
        if not name:  # the workspace of the objects
            continue
        try:
            ((_, shape, kind),) = matlab.whosmat(part)
        except TypeError:
            words = [word.decode() if isinstance(word, bytes) else word for word in read(part)[0].tolist()[:-1]]
            kind = TEXT if "string" in words else "object"
            variables[words[0] if name == "None" else name] = Variable(kind)
            continue
        is_dense = kind not in ("sparse", "logical")  # a sparse matrix of truth values is listed as logical
        variables[name] = Variable(_KINDS.get(kind, kind), shape, partial(read, part), is_dense)
    return variables


def matlab_variable(item: Any) -> Variable:
    """A dataset or group of the format 7.3, which is HDF5 and stores by columns."""
    name = np.asarray(item.attrs.get("MATLAB_class", "sparse")).astype(str).item()
    if (kind := _KINDS.get(name, name)) != NUMBERS:
        return Variable(kind)
    if "MATLAB_sparse" in item.attrs:
        shape = int(np.asarray(item.attrs["MATLAB_sparse"]).item()), len(item["jc"]) - 1
        return Variable(kind, shape, partial(_sparse, item, shape), is_dense=False)
    shape = (0, 0) if item.attrs.get("MATLAB_empty") else item.shape[::-1]
    return Variable(kind, shape, lambda: joined(item[()].T))


def _sparse(group: Any, shape: tuple[int, int]) -> Any:
    values, rows = (group[part][()] if part in group else np.zeros(0) for part in ("data", "ir"))
    return sparse.csc_array((joined(values), rows.astype(np.int64), group["jc"][()].astype(np.int64)), shape=shape)


def joined(values: Any) -> Any:
    """The values with each record of a real and an imaginary part as one complex number."""
    names = values.dtype.names
    return values[names[0]] + 1j * values[names[1]] if names in (("real", "imag"), ("r", "i")) else values
