"""A user's matrices, whole or projected onto the subspace that the solution reaches."""

import math
from collections.abc import Sequence

import numpy as np

from spdempi.matrices.complex_readout import ComplexReadout
from spdempi.matrices.equation import MatrixSDE
from spdempi.matrices.mass import Mass
from spdempi.matrices.operators import MatrixOperators
from spdempi.matrices.outputs import OutputSpace
from spdempi.matrices.penalties import penalized, without_penalties
from spdempi.matrices.subspace import Subspace, SubspaceReadout, worth_projecting
from spdempi.matrices.units import in_unit, typical_norm
from spdempi.problem.matrices import Matrices
from spdempi.problem.printing import matrices_size_text, matrices_text
from spdempi.problem.units import Units, units_for
from spdempi.runtime.saving import State
from spdempi.runtime.world import World
from spdempi.sde.equation import LinearSDE
from spdempi.sde.readout import Readout
from spdempi.sde.space import Space
from spdempi.stepping.discretization import Discretization
from spdempi.stepping.history import History

_WIDEST_MASS = 1e12  # largest over smallest; beyond it the mass's norm would overlook some of the unknowns
_LEAK_FALL, _LEAST_GROWTH = 30, 1.2  # from one subspace to the next, so that their difference is the first one's error


def discretized(
    typed: Matrices,
    times: list[float],
    steady: bool,
    tolerance: float,
    may_project: bool,
    units: Units | None,
    world: World,
) -> Discretization:
    """If it `may_project`, large matrices are projected. Without `units`, they are chosen. Every rank must ask."""
    fast = penalized(typed, math.inf if steady and len(times) < 3 else times[1], tolerance)
    matrices = without_penalties(typed, fast.indices) if fast.are_held else typed
    if units is None:
        units = units_for({"u": typical_norm(matrices, math.inf if steady else times[-1])})
    matrices = in_unit(matrices, units["u"]) if units else matrices
    whole = WholeMatrices(matrices, typed, times[-1], units)
    whole.notices = whole.warnings = fast.warnings  # a notice also comes before a refusal
    if fast.are_held:
        whole.notices = [f"matrices.drift: {len(fast.indices):,} unknown(s) are fixed by a huge rate, from the start."]
    directions = len(matrices.initial_noise) + len(matrices.noises) + len(matrices.forcing)
    masses = whole.equation.operators.mass.diagonal
    if (
        not may_project
        or not worth_projecting(matrices.unknowns, directions)
        or masses.max() > _WIDEST_MASS * masses.min()
    ):
        return whole
    subspace = Subspace(whole.equation.operators, times[-1], times[1])

    def first_state() -> State:
        subspace.seed()
        return _grown(subspace, tolerance)

    return Projection.of(whole, subspace, world.on_root(first_state))


def _grown(subspace: Subspace, leak: float, dimension: float = 0) -> State:
    """The state of the grown subspace; empty, for the whole space, if it gets too large."""
    found = subspace.grown(leak, dimension)
    return {} if found is None else {"basis": subspace.basis, "leak": found}


def _readout(matrices: Matrices, real: Readout, mass: Mass) -> Readout:
    return ComplexReadout(real, mass) if matrices.is_complex else real


class WholeMatrices(Discretization):
    """It solves the `matrices`, which are the `typed` ones in the `units` and without penalties."""

    equation: MatrixSDE
    warnings: Sequence[str] = ()

    def __init__(self, matrices: Matrices, typed: Matrices, end: float, units: Units) -> None:
        self.matrices, self.typed, self.units = matrices, typed, units
        mass = Mass(matrices.mass, matrices.unknowns, of_energy=typed.mass)
        self.equation = MatrixSDE(MatrixOperators(matrices, mass), end, _readout(matrices, mass, mass))

    def space(self, equation: LinearSDE) -> Space:
        mass = self.equation.operators.mass
        assert self.matrices.outputs is not None
        outputs = self.matrices.outputs
        rows = mass.states(mass.solve(outputs.real))
        return OutputSpace(rows + 1j * mass.states(mass.solve(outputs.imag)) if np.iscomplexobj(outputs) else rows)

    def judge(self, history: History) -> tuple[dict[str, float], list[str]]:
        return {}, list(self.warnings)

    def description(self) -> dict[str, str | int]:
        calculus = "Stratonovich" if self.matrices.stratonovich else "Ito"
        return {
            "equation": f"{matrices_text(self.typed)}  ({calculus})",
            "domain": matrices_size_text(self.typed),
        }

    def as_understood(self) -> list[tuple[str, str]]:
        return [
            ("Stratonovich" if self.matrices.stratonovich else "Itô", matrices_text(self.typed)),
            ("size", matrices_size_text(self.typed)),
        ]


class Projection(Discretization):
    """Its state is the basis and its leak. All members of the sequence share one growing `subspace`."""

    adaptive = True

    def __init__(self, whole: WholeMatrices, subspace: Subspace, state: State) -> None:
        self.whole, self.subspace, self._state, self.units = whole, subspace, state, whole.units
        self.notices = whole.notices
        basis, known = state["basis"], len(subspace.basis)
        if not np.array_equal(basis[:known], subspace.basis):  # that of a checkpoint
            self.subspace = subspace = Subspace(subspace.operators, subspace.end, subspace.earliest)
        subspace.extend(basis[len(subspace.basis) :])
        operators = MatrixOperators(subspace.projected(), Mass(None, len(basis)))
        mass = subspace.operators.mass
        readout = _readout(whole.matrices, SubspaceReadout(subspace.basis, mass), mass)
        self.equation = MatrixSDE(operators, subspace.end, readout)

    @classmethod
    def of(cls, whole: WholeMatrices, subspace: Subspace, state: State) -> Discretization:
        return cls(whole, subspace, state) if state else whole

    @property
    def unprojected(self) -> MatrixSDE:
        return self.whole.equation

    def space(self, equation: LinearSDE) -> Space:
        if equation is self.unprojected:
            return self.whole.space(equation)
        assert self.whole.matrices.outputs is not None
        return OutputSpace(self.whole.matrices.outputs @ self.subspace.basis[: self.equation.unknowns].T)

    def judge(self, history: History) -> tuple[dict[str, float], list[str]]:
        return self.whole.judge(history)

    def description(self) -> dict[str, str | int]:
        return self.whole.description() | {"subspace": self.equation.unknowns}

    def as_understood(self) -> list[tuple[str, str]]:
        first = f"of dimension {self.equation.unknowns} at first, for which the costs below hold; then larger ones"
        return [*self.whole.as_understood(), ("subspace", first)]

    def state(self) -> State:
        return self._state

    def finer_state(self, history: History, answer_error: float) -> State | None:
        return _grown(self.subspace, self._state["leak"] / _LEAK_FALL, _LEAST_GROWTH * self.equation.unknowns)

    def state_after_failure(self, unstable: bool, is_unsettled: bool = False) -> State:
        """A projection of a non-normal drift can be unstable where the whole is not."""
        return {}

    def with_state(self, state: State) -> Discretization:
        return self.of(self.whole, self.subspace, state)
