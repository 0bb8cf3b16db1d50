"""The linear or cubic spline through values on a tensor grid."""

from typing import Any

import numpy as np
from scipy.interpolate import NdBSpline, make_interp_spline

from spdempi.arrays import Array
from spdempi.problem.tabulated import Tabulated

_STRAIGHT = 1e-13  # of the numbers in three neighbouring points: a smaller bend is their round-off


class Interpolant:
    """A function of the table's coordinates, which broadcast. Beyond an end it keeps that end's value.

    `knots` and `extent` are those of a `Given`, and `wrap` keeps them up to date.
    """

    def __init__(self, table: Tabulated, degree: int) -> None:
        self.positions, self._values, self._degree = dict(table.positions), table.values, degree
        self._wrapped: set[str] = set()
        self.extent = {name: (float(places[0]), float(places[-1])) for name, places in self.positions.items()}
        self.knots = {name: self._kinks(name) for name in self.positions}
        self._fit()

    def __call__(self, *coordinates: Any) -> Array:
        inside = []
        for (name, places), points in zip(self.positions.items(), coordinates, strict=True):
            if name in self._wrapped:
                points = places[0] + (points - places[0]) % (places[-1] - places[0])
            inside.append(np.clip(points, places[0], places[-1]))
        points = np.stack(np.broadcast_arrays(*inside), axis=-1)
        return self._spline(points.reshape(-1, len(inside))).reshape(points.shape[:-1])

    def closes(self, name: str) -> bool:
        """Whether both ends hold the same values."""
        ends = self._values.take([0, -1], axis := list(self.positions).index(name))
        return bool(np.ptp(ends, axis).max() <= _STRAIGHT * np.abs(self._values).max())

    def wrap(self, name: str, low: float, high: float, closed: bool) -> None:
        """Repeat the table with the period from `low` to `high`. If `closed`, its last point is its first again."""
        if name in self._wrapped:
            return
        axis, places = list(self.positions).index(name), self.positions[name][: -1 if closed else None]
        self.positions[name] = np.append(places, places[0] + (high - low))
        self._values = self._values.take(np.r_[: len(places), 0], axis)
        self._wrapped.add(name)
        self.extent[name] = low, high
        knots = self._kinks(name)
        self.knots[name] = knots[(knots > low) & (knots < high)]
        self._fit()

    def _fit(self) -> None:
        coefficients, knots, degrees = self._values, [], []
        for axis, (name, places) in enumerate(self.positions.items()):
            periodic = name in self._wrapped and self._degree > 1
            degree = self._degree if periodic else min(self._degree, len(places) - 1)
            spline = make_interp_spline(
                places, coefficients, degree, bc_type="periodic" if periodic else None, axis=axis
            )
            coefficients = np.moveaxis(spline.c, 0, axis)
            knots.append(spline.t)
            degrees.append(degree)
        self._spline = NdBSpline(tuple(knots), coefficients, tuple(degrees))

    def _kinks(self, name: str) -> Array:
        places = self.positions[name]
        if self._degree > 1:
            return places[:0]
        values = np.moveaxis(self._values, list(self.positions).index(name), -1).reshape(-1, len(places))
        if name in self._wrapped:
            places, values = np.r_[places[0] + places[-2] - places[-1], places], np.c_[values[:, -2], values]
        slopes = (values[:, 2:] - values[:, :-2]) / (places[2:] - places[:-2])
        bends = values[:, 1:-1] - values[:, :-2] - slopes * (places[1:-1] - places[:-2])
        sizes = np.abs(values[:, 1:-1]) + np.abs(slopes) * np.abs(places).max()
        return places[1:-1][(np.abs(bends) > _STRAIGHT * sizes).any(axis=0)]
