"""Parameters that are not expressions: functions of the coordinates, arrays on the grid, and tables."""

import inspect
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from spdempi.arrays import Array
from spdempi.errors import InputError
from spdempi.problem.tree import Node


@dataclass(frozen=True)
class Given:
    """The value of the configuration's `key`: an array, or a function of the coordinates named in `arguments`.

    Only a table has `knots` and `extent`: by coordinate, the inner positions of its kinks, and its ends.
    """

    key: str
    content: Array | Callable[..., Any]
    arguments: tuple[str, ...]
    knots: Mapping[str, Array] = field(default_factory=dict)
    extent: Mapping[str, tuple[float, float]] = field(default_factory=dict)

    def call(self, coordinates: Mapping[str, Any]) -> Array:
        """The function's values where the `coordinates` broadcast. It gets one time at once, as a float."""
        function = self.content
        assert callable(function)
        points = [coordinates[name] for name in self.arguments]
        if self.extent:  # a table takes all times at once, and cannot fail
            return np.asarray(function(*points))
        if "t" in self.arguments and np.ndim(coordinates["t"]):
            spread = np.broadcast_arrays(*(coordinates[name] for name in self.arguments))
            flat = dict(zip(self.arguments, map(np.ravel, spread), strict=True))
            order, values = np.argsort(flat["t"], kind="stable"), np.empty(flat["t"].size)
            for group in np.split(order, 1 + np.flatnonzero(np.diff(flat["t"][order]))) if len(order) else ():
                values[group] = self.call(
                    {name: each[group] for name, each in flat.items()} | {"t": flat["t"][group[0]]}
                )
            return values.reshape(spread[0].shape)
        shape = np.broadcast_shapes(*map(np.shape, points))
        points = [np.broadcast_to(point, shape).copy() if np.ndim(point) else float(point) for point in points]
        try:
            try:
                values = np.asarray(function(*points))
            except (TypeError, ValueError):  # written for one point at a time
                values = np.vectorize(function, otypes=[complex])(*points)
            if values.dtype == object and None in values:
                raise TypeError("it returned None")
            values = np.broadcast_to(values.astype(complex), shape)
        except Exception as error:
            raise InputError(
                f"{self.key}: the function of ({', '.join(self.arguments)}) failed with {error!r}. "
                "It must return one real number for each point."
            ) from error
        if values.imag.any():
            raise InputError(
                f"{self.key}: the function returned complex numbers. Give its two parts as two parameters, a + i*b."
            )
        return np.array(values.real)


def given_node(key: str, value: Any, axes: tuple[str, ...]) -> Node:
    """The leaf for a function, an array or a table."""
    if isinstance(value, Given):
        given = value
    elif callable(value):
        given = Given(key, value, _argument_names(key, value, axes))
    else:
        try:
            array = np.asarray(value).astype(complex if np.iscomplexobj(value) else float, casting="same_kind")
            if hasattr(value, "mask"):
                array = np.where(value.mask, np.nan, array)
        except (TypeError, ValueError):
            raise InputError(f"{key}: expected a number, an expression, or an array of numbers.") from None
        given = Given(key, array, axes)
    return Node("given", value=given, free=frozenset(given.arguments))


def _argument_names(key: str, function: Callable[..., Any], axes: tuple[str, ...]) -> tuple[str, ...]:
    """The coordinates that `function` takes: by their names if it uses those, and else in the order x, y, z, t."""
    coordinates = (*axes, "t")
    try:
        parameters = inspect.signature(getattr(function, "pyfunc", function)).parameters.values()
    except (TypeError, ValueError):
        return axes
    positional = [each for each in parameters if each.kind in (each.POSITIONAL_ONLY, each.POSITIONAL_OR_KEYWORD)]
    names = tuple(each.name for each in positional if each.default is each.empty or each.name in coordinates)
    if not positional and parameters:
        return axes
    if set(names) <= set(coordinates):
        return names
    meant = ["t" if re.fullmatch(r"t\d*|t_.*|times?|tau", name.lower()) else name.lower() for name in names]
    in_order = all(
        name == wanted or name not in tuple("xyzt") for name, wanted in zip(meant, coordinates, strict=False)
    )
    if in_order and len(names) in (len(axes), len(coordinates)):
        return coordinates[: len(names)]
    raise InputError(
        f"{key}: cannot tell what the arguments ({', '.join(names)}) of the function are. "
        f"Name them after the coordinates: {', '.join(coordinates)}."
    )
