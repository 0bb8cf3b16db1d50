"""The operations of observables on a grid."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from spdempi.arrays import Array
from spdempi.problem.domain import Axis
from spdempi.problem.equation import Equation
from spdempi.problem.functions import DERIVATIVES
from spdempi.problem.tree import Node, call, symbol
from spdempi.problem.walls import Wall, conditions_of, generalized
from spdempi.sde.pencil import by_parts
from spdempi.sde.space import Space
from spdempi.spectral.bases.basis import along, spread
from spdempi.spectral.data import givens
from spdempi.spectral.grid import Grid
from spdempi.spectral.kinked_kernels import projected_map
from spdempi.spectral.readout import GridReadout
from spdempi.spectral.sampling import projected, sample
from spdempi.spectral.systems.calculus import Calculus
from spdempi.spectral.systems.kernels import kernel_map
from spdempi.spectral.systems.spaces import Spaces

_STEP, _ONE_SIDED = 1e-4, (-11 / 6, 3, -3 / 2, 1 / 3)  # of the axis; the step's cube is then as small as round-off


class Quadrature(NamedTuple):
    """How to integrate a weight: what to sample, and by name the finer axes that it needs."""

    weight: Node
    axes: Mapping[str, Axis]


class GridOperations(Space):
    """Values are at the sites. `keys` names the observable of each datum. A weight is projected from its
    `quadrature` at that time, along the axes over which it is integrated.
    """

    def __init__(
        self,
        grid: Grid,
        equation: Equation,
        keys: Mapping[Node, str],
        quadrature: Callable[[Node, float], Quadrature],
        spaces: Spaces | None = None,
    ) -> None:
        self.grid, self._keys, self._quadrature = grid, keys, quadrature
        self._calculus = cache(lambda: Calculus(spaces or Spaces(_with_general_walls(grid), equation)))
        self._kernel = cache(
            lambda k, transposed: projected_map(k, grid, transposed) or kernel_map(k, grid, transposed)
        )
        periodic = [dim for dim in grid.bases if grid.axes[dim].kind == "periodic"]
        self.shape, self.dims, self._periodic = grid.site_shape, grid.dims, periodic
        self._known: dict[object, Array] = {}
        self._latest: dict[tuple[object, ...], Array] = {}  # the data with t, at one time
        self.coordinates = {
            f"k{axis.name}": 2 * np.pi / np.ptp(axis.interval) * (np.arange(axis.points) - axis.points // 2)
            for axis in (self.grid.axes[dim] for dim in periodic)
        }

    def datum(self, node: Node, time: float, places: Mapping[str, float]) -> Array:
        datum, axes = (node.args[0], [each.value for each in node.args[1:]]) if node.op == "weight" else (node, [])
        if (identity := (datum, *axes, *places.items())) in self._known:
            return self._known[identity]
        if (*identity, time) in self._latest:
            return self._latest[*identity, time]
        grid, (weight, finer) = self.grid, self._quadrature(datum, time) if axes else (datum, {})
        finer = {name: axis for name, axis in finer.items() if name in axes}
        fine = Grid([finer.get(axis.name, axis) for axis in grid.axes]) if finer else grid
        values = _sampled_at(self._keys.get(datum, "observables"), weight, fine, time, places)
        values = projected(values, fine, grid)[None]
        for name in [name for name in places if values.shape[grid.dims[name]] > 1]:  # an array knows only its nodes
            values = along(self.reduction(name, places[name])[None], values, grid.dims[name])
        if "t" not in datum.free:
            self._known[identity] = values
        else:
            self._latest = {key: each for key, each in self._latest.items() if key[-1] == time}
            self._latest[*identity, time] = values
        return values

    def reduction(self, axis: str, place: float | None) -> Array:
        basis = self.grid.bases[self.dims[axis]]
        if (axis, place) not in self._known:
            self._known[axis, place] = (
                basis.site_weights if place is None else basis.site_cardinals(np.array([place]))[0]
            )
        return self._known[axis, place]

    def applied(self, node: Node, values: Array, transposed: bool = False) -> Array:
        if node.op in ("fractional", "kernel"):
            return self._nonlocal(node, values, transposed)
        return by_parts(lambda part: self._local(node, part, transposed), values)

    def _nonlocal(self, node: Node, values: Array, transposed: bool) -> Array:
        weights, values = self.grid.site_weights, np.broadcast_to(values, (len(values), *self.shape))
        if node.op == "kernel":
            summed = self._kernel(node.args[1], transposed)
            return np.asarray(summed(values) * weights if transposed else summed(values * weights))
        calculus = self._calculus()
        field = next(map(calculus.spaces.names.index, _field_names(node)), 0)
        scale = weights if transposed else 1.0  # a fractional power is symmetric in the weights
        return np.asarray(scale * calculus.operation(node, values / scale, field))

    def _local(self, node: Node, values: Array, transposed: bool) -> Array:
        if node.op == "smoothed":
            for dim, basis in self.grid.bases.items():
                weights = spread(basis.site_weights, dim) if transposed else 1.0  # in which the filter is symmetric
                values = weights * basis.smoothed(values / weights, dim)
            return values
        dim = self.dims[DERIVATIVES[node.op]]
        basis = self.grid.bases[dim]
        if not transposed:
            return basis.derivative(values, dim)
        return -basis.derivative(values, dim) if basis.banded else along(basis.differentiation.T, values, dim)

    def at_nodes(self, values: Array) -> Array:
        return self.grid.join(values)

    def waves(self, values: Array) -> Array:
        for dim, basis in self.grid.bases.items():
            if dim not in self._periodic:
                values = basis.join(values, dim)
            elif basis.banded:
                values = np.fft.fftshift(np.fft.fft(values, axis=dim, norm="forward"), axes=dim)
            else:
                values = along(self._transform(dim), values, dim)
        return values

    def _transform(self, dim: int) -> Array:
        """From the sites of elements to Fourier coefficients, by a quadrature that follows the shortest wave."""
        if ("transform", dim) not in self._known:
            basis = self.grid.bases[dim]
            edges = np.array(basis.axis.edges)
            nodes, weights = np.polynomial.legendre.leggauss(2 * basis.axis.points)
            halves = np.diff(edges)[:, None] / 2
            points, weights = (edges[:-1, None] + halves * (1 + nodes)).ravel(), (halves * weights).ravel()
            phases = np.exp(-1j * np.outer(self.coordinates[f"k{basis.axis.name}"], points))
            self._known["transform", dim] = (phases * weights) @ basis.site_cardinals(points) / np.ptp(edges)
        return self._known["transform", dim]


class GridSpace(GridOperations):
    """For one real field."""

    def __init__(
        self,
        readout: GridReadout,
        equation: Equation,
        keys: Mapping[Node, str],
        quadrature: Callable[[Node, float], Quadrature],
    ) -> None:
        super().__init__(readout.grid, equation, keys, quadrature)
        self.readout = readout

    def values(self, states: Array) -> Array:
        return self.grid.split(self.readout.fields(states))

    def functionals(self, values: Array) -> Array:
        return by_parts(lambda part: self.readout.states(self.grid.join(part / self.grid.site_weights)), values)

    def prescribed(self, time: float) -> Array | float:
        return 0.0 if (lift := self.readout.lift(time)) is None else self.grid.split(lift)


def _with_general_walls(grid: Grid) -> Grid:
    """That of a plain equation, as a system would have it."""

    def general(wall: Wall, axis: str) -> Wall:
        return generalized(wall, axis, ["u"])._replace(conditions=conditions_of(wall, axis))

    return Grid([replace(axis, walls=tuple(general(wall, axis.name) for wall in axis.walls)) for axis in grid.axes])


def _field_names(node: Node) -> Iterator[str]:
    if "u" in node.free:
        yield from [node.value] if node.op == "symbol" else (name for arg in node.args for name in _field_names(arg))


def _sampled_at(key: str, node: Node, grid: Grid, time: float, places: Mapping[str, float]) -> Array:
    """With some coordinates fixed. Along those, a table or a Python function is differentiated by differences."""
    slopes = dict[str, Array]()

    def with_slopes(part: Node) -> Node:
        if (name := DERIVATIVES.get(part.op, "")) in places and all(callable(each.content) for each in givens(part)):
            first, last = grid.bases[grid.dims[name]].nodes[[0, -1]]
            step = _STEP * (last - first)
            step = step if places[name] + len(_ONE_SIDED) * step < last else -step
            slopes[label := f"slope {len(slopes)}"] = np.asarray(
                sum(
                    factor
                    / step
                    * _sampled_at(key, part.args[0], grid, time, {**places, name: places[name] + n * step})
                    for n, factor in enumerate(_ONE_SIDED)
                )
            )
            return symbol(label)
        return call(part.op, *map(with_slopes, part.args)) if part.args else part

    node = with_slopes(node) if places else node
    return sample(key, node, grid, t=time, **{name: np.float64(place) for name, place in places.items()}, **slopes)
