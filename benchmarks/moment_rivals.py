"""Example 3 to 1e-8, against SciPy and QuTiP on the closed equation Q' = L Q + Q Lᵀ + Σ M_k Q M_kᵀ.

Each contender, spdempi too, gets the loosest of its tolerances whose measured error is within the goal. The rivals are
written in two ways, and the faster counts: dense products on the grid, and a sparse matrix on the Fourier modes.
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.sparse.linalg import expm_multiply

import spdempi
from benchmarks.measuring import best_times, job, report, seconds
from benchmarks.plain_numpy import operators

GOAL = 1e-8
Contender = Callable[[int, float], np.ndarray]


def ours(points: int, tolerance: float) -> np.ndarray:
    lean = {"time": {"end": 1, "outputs": 1}, "output": {"covariance": "none", "modes": 0}}
    return spdempi.solve(_EXAMPLE[points] | lean | {"method": {"tolerance": tolerance}}).second_moment[-1]


_EXAMPLE = {points: job("example3_noncommuting", points) for points in (20, 64, 128, 256)}


def _dop853(slope: Callable, start: np.ndarray, tolerance: float) -> np.ndarray:
    return solve_ivp(slope, (0, 1), start, "DOP853", t_eval=[1], rtol=tolerance, atol=tolerance / 100).y[:, 0]


def dop853_dense(points: int, tolerance: float) -> np.ndarray:
    drift, (transport, reaction), start, _ = operators(3, points)
    ito = drift + (transport @ transport + reaction @ reaction) / 2
    pointwise, half_transposed = np.outer(reaction.diagonal(), reaction.diagonal()) / 2, transport.T / 2

    def slope(_time: float, flat: np.ndarray) -> np.ndarray:
        moment = flat.reshape(points, points)
        half = ito @ moment + transport @ moment @ half_transposed + pointwise * moment
        return (half + half.T).ravel()

    return _dop853(slope, np.outer(start, start).ravel(), tolerance)[:: points + 1]


def _on_modes(points: int) -> tuple[sparse.csr_array, np.ndarray, Callable[[np.ndarray], np.ndarray]]:
    """The equation's sparse matrix in the real Fourier basis, the start, and the way back to E u²."""
    drift, noises, start, _ = operators(3, points)
    spectrum = np.fft.rfft(np.eye(points), axis=0)
    basis = np.concatenate([spectrum.real, spectrum.imag[1 : (points + 1) // 2]])
    basis /= np.linalg.norm(basis, axis=1, keepdims=True)
    matrices = basis @ np.array([drift + (noises @ noises).sum(axis=0) / 2, *noises]) @ basis.T
    ito, *noises = (sparse.csr_array(np.where(np.abs(each) > 1e-10, each, 0)) for each in matrices)
    generator = sparse.kronsum(ito, ito, "csr") + sum(sparse.kron(noise, noise, "csr") for noise in noises)
    modes = basis @ start
    return (
        generator,
        np.outer(modes, modes).ravel(),
        lambda flat: (basis * (flat.reshape(points, -1) @ basis)).sum(axis=0),
    )


def dop853_sparse(points: int, tolerance: float) -> np.ndarray:
    generator, start, on_grid = _on_modes(points)
    return on_grid(_dop853(lambda _time, flat: generator @ flat, start, tolerance))


def expm_multiply_sparse(points: int, _tolerance: float) -> np.ndarray:
    generator, start, on_grid = _on_modes(points)
    return on_grid(expm_multiply(generator, start))


def mesolve(method: str, points: int, tolerance: float) -> np.ndarray:
    import qutip

    generator, start, on_grid = _on_modes(points)
    liouvillian = qutip.Qobj(sparse.csr_matrix(generator), dims=[[[points], [points]]] * 2, superrep="super")
    options = {"method": method, "rtol": tolerance, "atol": tolerance / 100, "nsteps": 10**7, "normalize_output": False}
    final = qutip.mesolve(liouvillian, qutip.Qobj(start.reshape(points, points)), [0, 1], options=options).final_state
    return on_grid(final.full().real)


def _contenders(points: int) -> Iterator[tuple[str, Contender]]:
    yield "spdempi", ours
    yield "DOP853, sparse", dop853_sparse
    yield "DOP853, dense", dop853_dense
    yield "expm_multiply", expm_multiply_sparse
    if points <= 64:
        yield from ((f"mesolve, {method}", partial(mesolve, method)) for method in ("adams", "vern9"))


def _tuned(contender: Contender, points: int, exact: np.ndarray, first: float) -> tuple[float, float, float]:
    """The loosest tolerance from `first` down that meets the goal, with the error and the time of that run."""
    for tolerance in first * 0.1 ** np.arange(8):
        found: list[np.ndarray] = []
        taken = seconds(lambda: found.append(contender(points, tolerance)))  # noqa: B023
        if (error := np.abs(found[0] - exact).max() / exact.max()) <= GOAL:
            return tolerance, error, taken
    raise RuntimeError("the goal was not reached")


def _exact(points: int) -> np.ndarray:
    """From expm_multiply. On 64 points the solution is resolved to round-off, so finer grids interpolate it."""
    coarse = min(points, 64)
    return np.fft.irfft(np.fft.rfft(expm_multiply_sparse(coarse, 0)), points) * points / coarse


def example3(sizes: tuple[int, ...] = (20, 64, 128, 256)) -> None:
    for points in sizes:
        exact, contenders = _exact(points), dict(_contenders(points))
        # On a stiff grid the rivals' steps are set by stability, so a tight tolerance costs them nothing.
        first = {name: 1e-4 if points <= 64 or name == "spdempi" else 1e-10 for name in contenders}
        tuned = {name: _tuned(contender, points, exact, first[name]) for name, contender in contenders.items()}
        quick = {name: partial(contenders[name], points, found[0]) for name, found in tuned.items() if found[2] < 5}
        quick["asked"] = partial(ours, points, GOAL)
        times = {name: found[2] for name, found in tuned.items()}
        times |= zip(quick, best_times(list(quick.values()), rounds=30, patience=3), strict=True)
        for name, (tolerance, error, _) in tuned.items():
            report(f"  {points} points, {name}", f"{times[name]:.3g} s, error {error:.0e} at tolerance {tolerance:.0e}")
        asked, ours_taken = times.pop("asked"), times.pop("spdempi")
        ratio, target = min(times.values()) / ours_taken, {20: 0.5, 64: 1, 128: 10, 256: 100}[points]
        measured = f"{ratio:.3g} times the best rival's speed ({min(times.values()) / asked:.3g} with tolerance = 1e-8)"
        report(f"Example 3, {points} points", measured, f"{target}", ratio >= target)
