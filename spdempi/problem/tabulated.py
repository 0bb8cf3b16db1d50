"""Values on a tensor grid, as a file gives them, and the names by which it knows the coordinates."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from spdempi.arrays import Array
from spdempi.errors import InputError, excerpt

_UNIT = re.compile(r"(?:(?<! ) +)?[(\[{][^()\[\]{}]*[)\]}]")


class Tabulated(NamedTuple):
    """`values` has one dimension for each entry of `positions`, which are rising."""

    positions: dict[str, Array]
    values: Array


def in_rising_order(name: str, positions: dict[str, Array], values: Array) -> Tabulated:
    """The table of the `values` that are called `name`, whose `positions` may be in any order."""
    for label, array in [(name, values), *positions.items()]:
        if (missing := ~np.isfinite(array)).any():
            raise InputError(
                f"{excerpt(label)} has {missing.sum():,} NaN or infinite value(s), the first at the index "
                f"{np.argwhere(missing)[0].tolist()}. Fill the gaps, or cut them off."
            )
    rising = {}
    for axis, (coordinate, places) in enumerate(positions.items()):
        rising[coordinate], order = np.unique(places, return_index=True)
        if len(order) < len(places):
            raise InputError(f"the coordinate {excerpt(coordinate)} repeats a position. Give each only once.")
        values = values.take(order, axis=axis)
    return Tabulated(rising, values)


def without_units(text: str) -> str:
    return _UNIT.sub("", _UNIT.sub("", text)).strip(" ")  # twice, for (W/(m K))


def coordinate_called(name: str) -> str | None:
    """Which of x, y, z and t a column or a dimension stands for."""
    name = without_units(name).lower()
    return {"x": "x", "y": "y", "z": "z", "t": "t", "time": "t"}.get(name)


def chosen(variable: str | None, names: Sequence[str]) -> int:
    """The place of `variable` among the `names`; it may be left out if there is only one."""
    if not names:
        raise InputError("the file holds no values beside the coordinates. Add them, under a name of their own.")
    found = list(range(len(names)))
    if variable is not None:
        found = [place for place in found if without_units(names[place]).lower() == without_units(variable).lower()]
        found = [place for place in found if names[place] == without_units(variable)] or found
    if len(found) == 1:
        return found[0]
    if variable is not None and found:
        raise InputError(f"{excerpt(variable)} is the name of {len(found)} columns or variables. Rename the others.")
    lack = "" if variable is None else f"there is no variable {excerpt(variable)}; "
    example = f'{{ file = "...", variable = "{names[0][:60]}" }}'
    raise InputError(f"{lack}the file holds {', '.join(names)[:400]}. Choose one, as in {example}.")
