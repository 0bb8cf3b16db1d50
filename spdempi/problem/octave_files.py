"""The variables of Octave's text format, which its `save` writes unless it is told otherwise."""

import math
import re
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from spdempi.arrays import Array
from spdempi.errors import InputError
from spdempi.problem.text_numbers import content_lines, numbers, with_joined_complex
from spdempi.problem.variables import NUMBERS, TEXT, Variable

_START = re.compile(r"^[#%] name: (.*)\n[#%] type: (?:global )?(.*)$", re.MULTILINE)
_SIZE = re.compile(r"^[#%] (rows|columns|nnz|size|length|orient|ndims): (\w+)$", re.MULTILINE)
_NUMERIC = re.compile(r"(?:(?:float|complex|sparse|bool|diagonal|permutation|u?int[0-9]+) )*(?:matrix|scalar|bool)")
_RANGES = ("range", "double_range")
_LONGEST_TOP = 10_000  # characters, within which the first variable begins
_LAST_STEP = 1e-9  # of a step: a range still reaches an end that round-off has moved so little


class _Block(NamedTuple):
    """One variable's `text`, which begins in that `line` of the file."""

    name: str
    kind: str
    line: int
    text: str

    @property
    def sizes(self) -> dict[str, str]:
        return dict(_SIZE.findall(self.text[:_LONGEST_TOP]))

    def rows(self, skip: int = 0, count: int | None = None) -> Array:
        lines = content_lines(with_joined_complex(self.text))[skip:count]
        placed = [(self.line + number - 1, line) for number, line in lines]
        return numbers(placed, may_be_complex=True) if placed else np.zeros((0, 3))


def is_octave(text: str) -> bool:
    """Other programs also write comments such as "# name: ...", but not with one of Octave's types."""
    first = _START.search(text[:_LONGEST_TOP].replace("\r\n", "\n"))
    is_signed = text.startswith(("# Created by Octave", "% Created by Octave"))
    return bool(first and (is_signed or _NUMERIC.fullmatch(first[2]) or first[2] in _RANGES))


def octave_variables(text: str) -> dict[str, Variable]:
    blocks, variables = _blocks(text.replace("\r\n", "\n")), {}
    for block in blocks:
        members = _members(block, blocks)
        variables[block.name] = _variable(members[0] if block.kind == "lazy_index" else block)
    return variables


def _blocks(text: str) -> Iterator[_Block]:
    starts, line, previous = list(_START.finditer(text)), 1, 0
    for start, end in zip(starts, [*(start.start() for start in starts[1:]), len(text)], strict=True):
        line += text.count("\n", previous, start.start())
        previous = start.start()
        yield _Block(start[1], start[2], line, text[previous:end])


def _members(block: _Block, blocks: Iterator[_Block]) -> list[_Block]:
    """Take the `blocks` that belong to a cell, a struct or another container, and are no variables themselves."""
    if block.kind == "cell":
        count = math.prod(_shape(block))
    elif block.kind == "lazy_index":
        count = 1
    else:
        count = 0 if "string" in block.kind else int(block.sizes.get("length", 0))
    members = []
    for _ in range(count):
        members.append(next(blocks))
        _members(members[-1], blocks)
    return members


def _shape(block: _Block) -> tuple[int, ...]:
    sizes = block.sizes
    if block.kind in _RANGES:
        start, end, step = block.rows()[0, :3]
        return 1, max(0, math.floor((end - start) / step + _LAST_STEP) + 1) if step else int(end)
    if "ndims" in sizes:
        return tuple(int(size) for size in block.rows(count=1)[0])
    return int(sizes.get("rows", sizes.get("size", 1))), int(sizes.get("columns", sizes.get("size", 1)))


def _variable(block: _Block) -> Variable:
    if not (_NUMERIC.fullmatch(block.kind) or block.kind in _RANGES):
        return Variable(TEXT if "string" in block.kind else block.kind)
    shape, is_sparse = _shape(block), bool(re.search("sparse|diagonal|permutation", block.kind))
    return Variable(NUMBERS, shape, partial(_sparse if is_sparse else _dense, block, shape), not is_sparse)


def _dense(block: _Block, shape: tuple[int, ...]) -> Array:
    if block.kind in _RANGES:
        start, _, step = block.rows()[0, :3]
        return start + step * np.arange(shape[1])[None]
    if "ndims" in block.sizes:  # then the entries follow the sizes, column by column
        return _counted(block, block.rows(skip=1), math.prod(shape)).reshape(shape, order="F")
    return _counted(block, block.rows(), math.prod(shape)).reshape(shape)


def _sparse(block: _Block, shape: tuple[int, ...]) -> Any:
    from scipy.sparse import coo_array

    count = np.arange(min(shape))
    if "sparse" in block.kind:
        entries = _counted(block, block.rows(), 3 * int(block.sizes["nnz"])).reshape(-1, 3)
        rows, columns = entries[:, :2].real.astype(np.int64).T - 1
        return coo_array((entries[:, 2], (rows, columns)), shape=shape)
    values = _counted(block, block.rows(), len(count))
    if "diagonal" in block.kind:
        return coo_array((values, (count, count)), shape=shape)
    by_columns = coo_array((np.ones(len(count)), (values.astype(np.int64) - 1, count)), shape=shape)
    return by_columns if block.sizes["orient"] == "c" else by_columns.T


def _counted(block: _Block, values: Array, count: int) -> Array:
    if values.size != count:
        raise InputError(
            f"line {block.line}: {block.name} should have {count:,} numbers, but has {values.size:,}. "
            "The file is cut short or damaged: write it again."
        )
    return values.ravel()
