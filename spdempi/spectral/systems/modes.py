"""Linear maps on the states of a system that couple only the entries of one mode along some axes.

Along a periodic axis the modes are waves, and along another the eigenfunctions of each field's stiffness. Such a map is
held as *blocks* of shape (modes, width, width), which multiply rows.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import reduce

import numpy as np

from spdempi.arrays import EPSILON, Array, largest, scrambled
from spdempi.errors import NumericalError
from spdempi.problem.tree import Node
from spdempi.sde.operators import matrices_of
from spdempi.spectral.bases.basis import along, spread
from spdempi.spectral.gmres import gmres
from spdempi.spectral.systems.chains import Chain
from spdempi.spectral.systems.spaces import Spaces

Map = Callable[[Array], Array]

NULL = 30 * EPSILON  # of the largest singular value of all blocks: a smaller one is round-off
_WIDEST, _WIDEST_CHANGING = 2048, 256  # a block's inverse then takes about a second, or as long as a few iterations
_MOST_ENTRIES = 2**23  # of all blocks: 64 MB for each shift
_CACHED = 2**17  # entries of a batch of impulses
_UNCHANGED = 1e-12  # relative: the round-off of one term, applied to a rough state


class Modes:
    """The axes at `dims` are taken by modes. The others, the fields and their parts make up a block's `width`."""

    def __init__(self, spaces: Spaces, dims: Sequence[int]) -> None:
        self.spaces, self.dims, bases = spaces, list(dims), spaces.grid.bases
        self.shape = [max(shape[dim] for shape in spaces.shapes) for dim in dims]
        self._places = list(range(len(dims)))
        self._waves = [place for place, dim in enumerate(dims) if bases[dim].banded]
        self._halved = [
            (size // 2 + 1 if [place] == self._waves[-1:] else size) for place, size in enumerate(self.shape)
        ]
        self._rest = [[shape[dim] for dim in bases if dim not in dims] for shape in spaces.shapes]
        self._widths = [spaces.parts * math.prod(rest) for rest in self._rest]
        self.width = sum(self._widths)
        # A field with fewer functions than another is filled up with zeros.
        self._vectors = [
            {
                dim: np.pad(lines[dim].modes, [(0, 0), (0, size - lines[dim].size)])
                for dim, size in zip(dims, self.shape, strict=True)
                if not bases[dim].banded
            }
            for lines in spaces.lines
        ]

    def of(self, states: Array) -> Array:
        """From (batch, unknowns) states to the shape (modes, batch, width)."""
        spaces, parts = self.spaces, []
        for field, vectors in enumerate(self._vectors):
            own = states[:, spaces.starts[field] : spaces.starts[field + 1]]
            own = own.reshape(len(states), spaces.parts, *spaces.shapes[field])
            for dim, each in vectors.items():
                own = along(each.T, own, dim)
            parts.append(
                np.moveaxis(own, self.dims, self._places).reshape(*self.shape, len(states), self._widths[field])
            )
        modes = np.concatenate(parts, axis=-1)
        modes = np.fft.rfftn(modes, axes=self._waves) if self._waves else modes
        return modes.reshape(math.prod(self._halved), len(states), self.width)

    def states(self, modes: Array) -> Array:
        return self._unpacked(self._in_space(modes))

    def _in_space(self, modes: Array) -> Array:
        modes = modes.reshape(*self._halved, *modes.shape[1:])
        return (
            np.fft.irfftn(modes, [self.shape[each] for each in self._waves], self._waves) if self._waves else modes.real
        )

    def _unpacked(self, packed: Array) -> Array:
        count, parts = packed.shape[-2], []
        for field, own in enumerate(np.split(packed, np.cumsum(self._widths)[:-1], axis=-1)):
            own = own.reshape(*self.shape, count, self.spaces.parts, *self._rest[field])
            own = np.moveaxis(own, self._places, self.dims)
            for dim, each in self._vectors[field].items():
                own = along(each, own, dim)
            parts.append(own.reshape(count, math.prod(own.shape[1:])))
        return np.concatenate(parts, axis=1)

    def times(self, blocks: Array, states: Array) -> Array:
        """The map with these blocks, applied to real (..., unknowns) states."""
        modes = self.of(states.reshape(-1, states.shape[-1]))
        return self.states(modes * blocks if self.width == 1 else modes @ blocks).reshape(states.shape)

    def probed(self, apply: Map) -> Array:
        """The blocks of a map that no shift along the `dims` changes, from its responses to impulses at the origin."""

        def responses(rows: Array) -> Array:
            impulses = np.zeros((*self.shape, *rows.shape))
            impulses[(0,) * len(self.dims)] = rows
            return self.of(apply(self._unpacked(impulses)))

        if not self.dims:
            return matrices_of(apply, self.width)[None]
        rows = max(_CACHED // self.spaces.unknowns, 1)
        return np.concatenate(
            [responses(each) for each in np.split(np.eye(self.width), range(rows, self.width, rows))], 1
        )

    def averaged(self, chains: Iterable[Chain]) -> Array:
        """What chains with averaged coefficients do within each mode, if all axes are taken by modes.

        It leaves out integrals, and what natural conditions add on the walls.
        """
        parts, weights = self.spaces.parts, self.spaces.grid.site_weights / self.spaces.grid.site_weights.sum()
        blocks = np.zeros((*self._halved, self.width, self.width), complex)
        for chain in chains:
            operations = [step for step in chain.steps if isinstance(step, Node)]
            if any(step.op not in ("conj", "fractional") for step in operations):
                continue
            factors = (self._diagonal(chain.field, chain.target, dim, chain.dims.count(dim)) for dim in self.dims)
            symbol, mean = reduce(np.multiply, factors), complex((chain.leading * weights).sum())
            on_parts = np.array([[mean.real, mean.imag], [-mean.imag, mean.real]])
            for step in operations:
                if step.op == "conj":
                    on_parts[1] *= -1
                else:
                    curvatures = sum(self._diagonal(chain.field, chain.field, dim, 2) for dim in self.dims)
                    rates = np.abs(step.args[2].value - curvatures)
                    moving = rates > NULL * largest(rates)
                    symbol = symbol * moving * np.where(moving, rates, 1) ** step.args[1].value
            rows, columns = (slice(parts * each, parts * (each + 1)) for each in (chain.field, chain.target))
            blocks[..., rows, columns] += symbol[..., None, None] * on_parts[:parts, :parts]
        return blocks.reshape(-1, self.width, self.width)

    def _diagonal(self, field: int, target: int, dim: int, order: int) -> Array:
        """(ψ_j, ∂^order φ_j) in the weak form, for the modes φ of the field and ψ of the target."""
        basis = self.spaces.grid.bases[dim]
        if basis.banded:
            waves = basis.symbol() if order % 2 else 2j * np.pi * np.fft.fftfreq(len(basis.nodes), basis.weights[0])
            return spread(waves[: self._halved[dim]] ** order, dim)
        test, trial = (
            np.linalg.matrix_power(basis.differentiation, count)
            @ self.spaces.lines[each][dim].trial
            @ self._vectors[each][dim]
            for each, count in ((target, order // 2), (field, order - order // 2))
        )
        return spread((-1) ** (order // 2) * basis.site_weights @ (test * trial), dim)


def unchanged_dims(spaces: Spaces, terms: Iterable[Map]) -> list[int]:
    """The periodic axes along which a shift commutes with each term. In their sum, a stiff term would hide another."""
    dims = [dim for dim, basis in spaces.grid.bases.items() if basis.banded]

    def shifted(state: Array, dim: int) -> Array:
        fields = zip(np.split(state, spaces.starts[1:-1]), spaces.shapes, strict=True)
        return np.concatenate([np.roll(own.reshape(-1, *shape), 1, dim).ravel() for own, shape in fields])

    probe = scrambled(spaces.unknowns)
    probes = {dim: shifted(probe, dim) for dim in dims}
    for term in terms:
        if not dims:
            break
        image, *others = term(np.array([probe, *(probes[dim] for dim in dims)]))
        allowed = _UNCHANGED * largest(image)
        dims = [dim for dim, other in zip(dims, others, strict=True) if largest(other - shifted(image, dim)) <= allowed]
    return dims


def regular_inverse(blocks: Array) -> tuple[Array, Array]:
    """The inverses, with the least other singular value in place of each that vanishes; and which do, by mode."""
    left, sizes, right = np.linalg.svd(blocks)
    null = sizes <= NULL * largest(sizes)
    sizes = np.where(null, sizes[~null].min() if not null.all() else 1.0, sizes)
    return np.asarray((right.conj().mT / sizes[:, None]) @ left.conj().mT), null


def exact_modes(spaces: Spaces, terms: Iterable[Map], changing: bool) -> Modes | None:
    """Those in which the terms are exactly blocks, if these are small enough to invert; at each time, if `changing`."""
    modes = Modes(spaces, unchanged_dims(spaces, terms))
    widest = _WIDEST_CHANGING if changing else _WIDEST
    return modes if modes.width <= widest and modes.width * spaces.unknowns <= _MOST_ENTRIES else None


def iterated(apply: Map, precondition: Map, accuracy: float, right: Array) -> Array:
    """Solve apply(x) = right for real or complex (batch, unknowns) rows. GMRES sees a complex one as pairs."""
    right = np.ascontiguousarray(precondition(right))
    if not np.isfinite(right).all():
        return right

    def preconditioned(pairs: Array) -> Array:
        return np.ascontiguousarray(precondition(apply(np.ascontiguousarray(pairs).view(right.dtype)))).view(float)

    if (solution := gmres(preconditioned, right.view(float), accuracy)) is None:
        raise NumericalError(
            "a solve did not converge, since the drift or the mass is far from its average over the domain, and the "
            "grid is too large to factor. Use fewer points, or in time a lower method.step."
        )
    return solution.view(right.dtype)
