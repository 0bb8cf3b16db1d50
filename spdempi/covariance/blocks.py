"""The covariance of a homogeneous equation, as independent blocks.

The block d holds X(k) = Cov(ŝ(k + d), ŝ(k)) for every wavevector k: shape (count, inner, inner). It obeys
X' = L(k + d) X + X L(k)ᴴ + 𝒩(X + P) + G, where P is the same block of m mᴴ, 𝒩 the noises' coupling, and G what
additive noises feed. The block -d is its adjoint.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from spdempi.arrays import Array, adjoint, largest, product
from spdempi.errors import NumericalError, factoring
from spdempi.sde.waves import Coupling, Factor, Waves

ROUND_OFF = 1e-14  # of the largest, for a harmonic or a block that is really absent
_WIDEST_STENCIL = 40  # harmonics of the noises; with more, two transforms are faster
_MOST_FIELDS = 6  # unknowns for each wavevector in a stencil, whose entries grow as their fourth power
_FLAT = 256  # entries of a Kronecker product, up to which one product with it beats two stacks of tiny ones
_WORST_CONDITION = 1e6  # of the drift's eigenvectors, whose square must leave some digits

Solver = Callable[[Array], Array]


def stencil(waves: Waves) -> Array | None:
    """The positions of the few harmonics by which the noises move a wavevector; None if they are many."""
    if waves.inner > _MOST_FIELDS:
        return None
    couplings = [each for each in waves.couplings if not _is_forcing(each)]
    if any(factor.matrix.ndim > 2 for each in couplings for factor in (*each.before, *each.after)):
        return None
    spectra = [np.abs(waves.transform(each.kernel)).max(axis=(1, 2)) for each in couplings]
    present = np.flatnonzero(sum((each > ROUND_OFF * each.max() for each in spectra), start=np.zeros(1)))
    return present if len(present) <= _WIDEST_STENCIL else None


def _is_forcing(coupling: Coupling) -> bool:
    return all(factor.matrix[..., -1].any() for factor in coupling.before)


class Block:
    """Its generator 𝒜 acts on *vectors*, which `packed` and `unpacked` make from a block and back."""

    def __init__(self, waves: Waves, difference: int) -> None:
        self.waves, self.difference, self.ahead = waves, difference, waves.moved(difference)
        self.shape = (waves.count, waves.inner, waves.inner)
        self._maps: dict[tuple[int, bool], list[tuple[Solver, Array, Solver]]] = {}

    def of_rows(self, rows: Array) -> Array:
        """This block of Σ z zᴴ, for (rows, count, inner) waves z."""
        return (
            product(rows[:, self.ahead].transpose(1, 2, 0), rows.conj().swapaxes(0, 1))
            if len(rows)
            else np.zeros(self.shape)
        )

    def noise(self, moment: Array, forcing: bool = False) -> Array:
        """𝒩 of a block, with or without a last row and column for the field 1. What that field gives with itself is
        the `forcing`, and is asked for apart.
        """
        waves, width, total = self.waves, moment.shape[-1], np.zeros(self.shape, complex)
        if (width, forcing) not in self._maps:
            self._maps[width, forcing] = [
                (self._between(each.before, width), each.kernel, self._between(each.after, each.kernel.shape[-1]))
                for each in waves.couplings
                if _is_forcing(each) == forcing and all(factor.matrix[..., :width].any() for factor in each.before)
            ]
        for before, kernel, after in self._maps[width, forcing]:
            total += after(waves.transform(kernel * waves.transform(before(moment), inverse=True)))
        return total

    def _between(self, pair: tuple[Factor, Factor], width: int) -> Callable[[Array], Array]:
        """X(k) ↦ A(k + d) X(k) B(k)ᴴ, for the first `width` columns of the pair A and B."""
        left, right = (factor.matrix[..., :width] for factor in pair)
        if left.ndim == right.ndim == 2 and left.size * right.size <= _FLAT:
            flat, shape = np.kron(left, right).T + 0j, (-1, len(left), len(right))
            return lambda values: (
                product(values.reshape(len(values), -1), flat) * self._symbol(pair)[:, None]
            ).reshape(shape)

        def apply(values: Array) -> Array:
            values = product(product(left[self.ahead] if left.ndim > 2 else left, values), adjoint(right))
            return np.asarray(values * self._symbol(pair)[:, None, None])

        return apply

    def _symbol(self, pair: tuple[Factor, Factor]) -> Array:
        return np.asarray(pair[0].symbol[self.ahead] * pair[1].symbol.conj())

    def pushed(self, places: Array, moments: Array) -> Array:
        """The vector of 𝒩, for a block that is zero but for these `moments` at those wavevectors."""
        whole = np.zeros((self.waves.count, *moments.shape[1:]), moments.dtype)
        whole[places] = moments
        return self.packed(self.noise(whole))

    def coupled(self, vector: Array) -> Array:
        """𝒩 of a vector."""
        return self.packed(self.noise(self.unpacked(vector)))

    def packed(self, block: Array) -> Array:
        return block.ravel()

    def unpacked(self, vector: Array) -> Array:
        return vector.reshape(self.shape)

    @cached_property
    def _sides(self) -> tuple[Array, Array]:
        return self.waves.drift[self.ahead], np.ascontiguousarray(adjoint(self.waves.drift))

    def apply(self, vector: Array) -> Array:
        block, (left, right) = self.unpacked(vector), self._sides
        return self.packed(product(left, block) + product(block, right) + self.noise(block))

    def solver(self, shift: float, accuracy: float) -> Solver | None:
        """Of (I - shift 𝒜) x = right, by GMRES. The drift alone preconditions it; None if its eigenvectors cannot."""
        from scipy.sparse.linalg import LinearOperator, gmres

        rates, vectors = np.linalg.eig(self.waves.drift)
        if not np.linalg.cond(vectors).max() < _WORST_CONDITION:
            return None
        inverse, size = np.linalg.inv(vectors), int(np.prod(self.shape))
        factors = 1 / (1 - shift * (rates[self.ahead, :, None] + rates[:, None].conj()))
        into, back = ((each[self.ahead], np.ascontiguousarray(adjoint(each))) for each in (inverse, vectors))

        def without_noise(block: Array) -> Array:
            return product(product(back[0], factors * product(product(into[0], block), into[1])), back[1]).ravel()

        matrix = LinearOperator(
            (size, size), lambda x: x - shift * without_noise(self.noise(self.unpacked(x))), dtype=complex
        )

        def solve(right: Array) -> Array:
            solution, failed = gmres(matrix, without_noise(self.unpacked(right)), rtol=accuracy, restart=30, maxiter=20)
            if failed:
                raise NumericalError('the equation of a block cannot be solved. Set method.storage = "dense".')
            return np.asarray(solution)

        return solve


class StencilBlock(Block):
    """Each wavevector has few unknowns, and the noises have few harmonics, so 𝒜 is a sparse matrix.

    Since X(-k - d) = X(k)ᵀ, a vector holds only half of the block. It is real if the matrix and the start are.
    """

    def __init__(self, waves: Waves, difference: int, harmonics: Array) -> None:
        from scipy.sparse import csr_array

        super().__init__(waves, difference)
        inner, mirrors = waves.inner, waves.mirrors(difference)
        entries = np.arange(waves.count * inner**2).reshape(self.shape)
        firsts = np.minimum(entries, entries[mirrors].swapaxes(1, 2))
        self.kept, self._half = np.flatnonzero(firsts == entries), waves.half(difference)
        self.place = np.searchsorted(self.kept, firsts)
        couplings = [each for each in waves.couplings if not any(f.matrix[..., -1].any() for f in each.before)]
        self._with_constant = len(couplings) < sum(not _is_forcing(each) for each in waves.couplings)

        self._pushing: tuple[Any, Any, Any] = None, None, None

        half = self._half
        self.coupling: Any = csr_array((len(self.kept),) * 2)
        befores = np.array([self._symbol(each.before) for each in couplings]).T
        afters = np.array([self._symbol(each.after)[half] for each in couplings]).T
        spectra = [waves.transform(each.kernel)[harmonics] / waves.count for each in couplings]
        for index, harmonic in enumerate(waves.moved(0, -1)[harmonics] if couplings else ()):
            maps = np.array([_as_map(each, kernel[index]) for each, kernel in zip(couplings, spectra, strict=True)])
            sources = waves.moved(harmonic)[half]
            self.coupling += self._sparse(sources, befores[sources] * afters, maps)

    @cached_property
    def matrix(self) -> Any:
        return self.matrix_with(self.waves.drift)

    def matrix_with(self, drift: Array) -> Any:
        """𝒜 for that drift L(k)."""
        inner, half = self.waves.inner, self._half
        units, identity = np.eye(inner**2).reshape(-1, inner, inner), np.eye(inner)[None]
        sides = np.concatenate([drift[self.ahead[half]], drift[half].conj()], axis=1).reshape(len(half), -1)
        maps = np.concatenate([np.kron(units, identity), np.kron(identity, units)])
        return self.coupling + self._sparse(half, sides, maps)

    def _sparse(self, sources: Array, weights: Array, maps: Array) -> Any:
        """The matrix of X(k) ← Σ_j weights[k, j] maps[j] X(sources[k]), for k in the half and X as a flat column."""
        from scipy.sparse import csr_array

        width, places = maps.shape[-1], self.place.reshape(self.waves.count, -1)
        into, out_of = np.nonzero((np.abs(maps) > ROUND_OFF * np.abs(maps).max(axis=(1, 2), keepdims=True)).any(axis=0))
        values, rows = weights @ maps[:, into, out_of], places[self._half[:, None], into]
        own = (self.kept[rows] == self._half[:, None] * width + into) & (values != 0)
        columns = places[sources[:, None], out_of]
        return csr_array((real_if_close(values[own]), (rows[own], columns[own])), (len(self.kept),) * 2)

    def pushed(self, places: Array, moments: Array) -> Array:
        if self._with_constant:
            return super().pushed(places, moments)
        if places is not self._pushing[0]:  # few places are the rule, and the same ones at every step
            columns, firsts = np.unique(self.place[places], return_index=True)
            self._pushing = places, firsts, self.coupling.tocsc()[:, columns]
        _, firsts, matrix = self._pushing
        return np.asarray(matrix @ moments[:, : self.waves.inner, : self.waves.inner].ravel()[firsts])

    def coupled(self, vector: Array) -> Array:
        return np.asarray(self.coupling @ vector)

    def packed(self, block: Array) -> Array:
        return block.ravel()[self.kept]

    def unpacked(self, vector: Array) -> Array:
        return np.asarray(vector[self.place])

    def apply(self, vector: Array) -> Array:
        return np.asarray(self.matrix @ vector)

    def solver(self, shift: float, accuracy: float) -> Solver:
        return sparse_solver(1.0, shift * self.matrix)


def sparse_solver(shift: float, matrix: Any) -> Solver:
    """Of (shift - matrix) x = right, for a stencil."""
    from scipy.sparse import eye_array
    from scipy.sparse.linalg import splu

    shifted = (shift * eye_array(matrix.shape[0]) - matrix).tocsc()
    with factoring():
        factors = splu(shifted, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.1, options={"SymmetricMode": True})

    def solve(right: Array) -> Array:
        if np.iscomplexobj(right) and not np.iscomplexobj(shifted):
            return np.asarray(factors.solve(np.column_stack([right.real, right.imag])) @ [1, 1j])
        return np.asarray(factors.solve(right.astype(shifted.dtype, copy=False)))

    return solve


def _as_map(coupling: Coupling, harmonic: Array) -> Array:
    """What one (sites, sites) harmonic of its kernel does to a flat X(k), without the symbols."""
    (first, second), _, (third, fourth) = coupling
    left, right = (
        after.matrix.T[:, :, None] * before.matrix[:, None, :-1] for before, after in ((first, third), (second, fourth))
    )
    paired = left.reshape(len(left), -1).T @ harmonic @ right.reshape(len(right), -1)
    return np.asarray(paired.reshape(left.shape[1:] * 2).swapaxes(1, 2).reshape(paired.shape))


def real_if_close(values: Array) -> Array:
    """Real numbers, if the imaginary parts are round-off: that makes all later work several times faster."""
    return np.ascontiguousarray(values.real) if largest(values.imag) <= ROUND_OFF * largest(values) else values
