"""A user's matrices as a `LinearSDE`."""

from functools import cached_property

import numpy as np
from scipy import sparse

from spdempi.arrays import Array, largest, scrambled, symmetrized
from spdempi.matrices.mass import Mass
from spdempi.matrices.operators import MatrixOperators, SparseDynamics
from spdempi.matrices.pencil import SparsePencil
from spdempi.matrices.subspace import Subspace, fastest_rate
from spdempi.sde.dynamics import Dynamics
from spdempi.sde.equation import ERASED, LinearSDE, Rates, Work
from spdempi.sde.readout import Readout
from spdempi.speeds import CALL, SPARSE

_LARGEST_SPECTRUM = 500  # unknowns; beyond it the rates are those of a subspace of the next dimension
_SAMPLED_DIMENSION = 40
_SUM_ROUND_OFF = 1e-14  # of its diagonal entry: a column or a row with a smaller sum loses nothing
_FILL = 12  # of the factors over the matrix: typical of a mesh in two dimensions


class MatrixSDE(LinearSDE):
    size_keys = "the number of unknowns in matrices.drift"

    def __init__(self, operators: MatrixOperators, end: float, readout: Readout) -> None:
        self.operators, self.end, self.readout = operators, end, readout
        self.unknowns, self.affine, self.noise_count = operators.unknowns, operators.affine, len(operators.vectors)
        self.additive = not operators.multiplying

    @cached_property
    def initial_mean(self) -> Array:
        return self.extended(self.operators.mass.states(self.operators.matrices.initial), 1.0)

    @cached_property
    def initial_factor(self) -> Array:
        return self.extended(self.operators.mass.states(self.operators.matrices.initial_noise), 0.0)

    def at(self, time: float) -> MatrixOperators:
        return self.operators

    def large_dynamics(self, accuracy: float) -> Dynamics:
        return SparseDynamics(self.operators)

    @cached_property
    def pencil(self) -> SparsePencil:
        return SparsePencil(self.operators)

    def may_hide_decay(self, integrals: Array, states: Array) -> bool:
        """Known for the rates of a Markov chain, which has one conserved sum for each class that nothing leaves."""
        drift = self.operators.matrices.drift
        jumps = drift - sparse.diags_array(drift.diagonal())
        is_corrected = self.operators.matrices.stratonovich and not self.additive
        if not len(integrals) or is_corrected or jumps.min() < 0:
            return False
        from scipy.sparse.csgraph import connected_components

        count, classes = connected_components(jumps != 0, connection="strong")
        entries = sparse.coo_array(drift)
        inside = classes[entries.row] == classes[entries.col]
        for lines in (entries.col[inside], entries.row[inside]):  # the chain of a density, or its transpose
            sums = np.bincount(lines, entries.data[inside], self.unknowns)
            round_off = _SUM_ROUND_OFF * np.abs(drift.diagonal())
            if (sums <= round_off).all():
                return bool(len(integrals) > count - len(np.unique(classes[sums < -round_off])))
        return False

    def test_state(self) -> Array:
        return self.extended(scrambled(1, self.unknowns), 1.0)

    @cached_property
    def rates(self) -> Rates:
        """From eigenvalues. The skew part of a noise, like transport, does not count as acting on the solution."""
        small, fastest = self.operators, 0.0
        if self.unknowns > _LARGEST_SPECTRUM:
            subspace = Subspace(self.operators, self.end, self.end)
            subspace.seed()
            while len(subspace.basis) < _SAMPLED_DIMENSION and subspace.grow():
                pass
            small, fastest = MatrixOperators(subspace.projected(), Mass(None, len(subspace.basis))), fastest_rate(small)
        inner, (general, multipliers, _) = slice(small.unknowns), small.split_noises()
        spectrum = np.linalg.eigvals(small.drift_matrix[inner, inner])
        noise = (
            largest((multipliers**2).sum(axis=0))
            + (np.linalg.eigvalsh(symmetrized(general[:, inner, inner])) ** 2).max(axis=1).sum()
        )
        return Rates(
            max(fastest, largest(spectrum)),
            max(spectrum.real.max(), 0.0),
            noise,
            lambda time: largest(spectrum.imag[spectrum.real * time > -ERASED]),
        )

    @cached_property
    def work(self) -> Work:
        operators, dense = self.operators, self.unknowns**2
        entries = operators.matrices.drift.nnz + self.unknowns
        solve = min(_FILL * entries, dense) * SPARSE
        apply = entries * SPARSE + (not operators.mass.is_diagonal) * solve / 2
        largest_dense = self.size if dense < 20 * _FILL * entries else 0  # a dense product is 20 times as fast an entry
        return Work(apply, solve, 20 * CALL, 50 * solve, 0.0, self.noise_count, largest_dense, dimensions=1)
