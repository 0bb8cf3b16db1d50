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
from spdempi.errors import NumericalError
from spdempi.sde.waves import Coupling, Waves

ROUND_OFF = 1e-14  # of the largest, for a harmonic or a block that is really absent
_WIDEST_STENCIL = 40  # harmonics of the noises; with more, two transforms are faster
_WORST_CONDITION = 1e6  # of the drift's eigenvectors, whose square must leave some digits

Solver = Callable[[Array], Array]


def stencil(waves: Waves) -> Array | None:
    """The positions of the few harmonics by which the noises move a wavevector; None if they are many."""
    if waves.inner > 1:
        return None
    spectra = [np.abs(waves.transform(each.kernel)).ravel() for each in waves.couplings if not _is_forcing(each)]
    present = np.flatnonzero(sum((each > ROUND_OFF * each.max() for each in spectra), start=np.zeros(1)))
    return present if len(present) <= _WIDEST_STENCIL else None


def _is_forcing(coupling: Coupling) -> bool:
    return all(factor.matrix[:, -1].any() for factor in coupling.before)


class Block:
    """Its generator 𝒜 acts on *vectors*, which `packed` and `unpacked` make from a block and back."""

    def __init__(self, waves: Waves, difference: int) -> None:
        self.waves, self.difference, self.ahead = waves, difference, waves.moved(difference)
        self.shape = (waves.count, waves.inner, waves.inner)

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
        for coupling in [each for each in waves.couplings if _is_forcing(each) == forcing]:
            (first, second), kernel, (third, fourth) = coupling
            left, right = first.matrix[:, :width], second.matrix[:, :width]
            if left.any() and right.any():
                values = (
                    product(product(left, moment), right.T)
                    * (first.symbol[self.ahead] * second.symbol.conj())[:, None, None]
                )
                values = waves.transform(kernel * waves.transform(values, inverse=True))
                total += (
                    product(product(third.matrix, values), fourth.matrix.T)
                    * (third.symbol[self.ahead] * fourth.symbol.conj())[:, None, None]
                )
        return total

    def pushed(self, places: Array, moments: Array) -> Array:
        """The vector of 𝒩, for a block that is zero but for these `moments` at those wavevectors."""
        whole = np.zeros((self.waves.count, *moments.shape[1:]), moments.dtype)
        whole[places] = moments
        return self.packed(self.noise(whole))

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
    """Every axis is homogeneous, and the noises have few harmonics, so 𝒜 is a sparse matrix.

    Since X(-k - d) = X(k), a vector holds only half of the block. It is real if the matrix and the start are.
    """

    def __init__(self, waves: Waves, difference: int, harmonics: Array) -> None:
        from scipy.sparse import csr_array, diags_array

        super().__init__(waves, difference)
        mirrors = waves.moved(int(waves.moved(0, -1)[difference]), -1)
        self.kept = np.flatnonzero(np.arange(waves.count) <= mirrors)
        self.place = np.searchsorted(self.kept, np.minimum(np.arange(waves.count), mirrors))
        couplings = [
            each for each in waves.couplings if not _is_forcing(each) and not any(f.matrix[0, -1] for f in each.before)
        ]
        spectra = [waves.transform(each.kernel).ravel()[harmonics] / waves.count for each in couplings]
        befores, afters = (
            [
                first.symbol[self.ahead] * second.symbol.conj() * (first.matrix[0, 0] * second.matrix[0, 0])
                for first, second in pairs
            ]
            for pairs in ([each.before for each in couplings], [each.after for each in couplings])
        )
        columns, entries = [np.empty(0, int)], [np.empty(0)]
        for index, harmonic in enumerate(waves.moved(0, -1)[harmonics]):
            columns.append(waves.moved(harmonic)[self.kept])
            parts = zip(spectra, befores, afters, strict=True)
            entries.append(
                sum(
                    (each[index] * before[columns[-1]] * after[self.kept] for each, before, after in parts),
                    start=np.zeros(len(self.kept)),
                )
            )
        rows, shape = np.tile(np.arange(len(self.kept)), len(harmonics)), (len(self.kept),) * 2
        self.coupling: Any = csr_array(
            (real_if_close(np.concatenate(entries)), (rows, self.place[np.concatenate(columns)])), shape
        )
        self.matrix = self.coupling + diags_array(
            real_if_close((waves.drift[self.ahead] + waves.drift.conj()).ravel()[self.kept])
        )
        self._with_constant = len(couplings) < sum(not _is_forcing(each) for each in waves.couplings)

    def pushed(self, places: Array, moments: Array) -> Array:
        if self._with_constant:
            return super().pushed(places, moments)
        vector = np.zeros(len(self.kept), moments.dtype)
        vector[self.place[places]] = moments[:, 0, 0]
        return np.asarray(self.coupling @ vector)

    def packed(self, block: Array) -> Array:
        return block.ravel()[self.kept]

    def unpacked(self, vector: Array) -> Array:
        return vector[self.place].reshape(self.shape)

    def apply(self, vector: Array) -> Array:
        return np.asarray(self.matrix @ vector)

    def solver(self, shift: float, accuracy: float) -> Solver:
        from scipy.sparse import eye_array
        from scipy.sparse.linalg import splu

        shifted = (eye_array(len(self.kept)) - shift * self.matrix).tocsc()
        factors = splu(shifted, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.1, options={"SymmetricMode": True})

        def solve(right: Array) -> Array:
            if np.iscomplexobj(right) and not np.iscomplexobj(shifted):
                return np.asarray(factors.solve(np.column_stack([right.real, right.imag])) @ [1, 1j])
            return np.asarray(factors.solve(right.astype(shifted.dtype, copy=False)))

        return solve


def real_if_close(values: Array) -> Array:
    """Real numbers, if the imaginary parts are round-off: that makes all later work several times faster."""
    return np.ascontiguousarray(values.real) if largest(values.imag) <= ROUND_OFF * largest(values) else values
