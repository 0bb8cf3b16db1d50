"""Steady variances of a user's matrices, against the Lyapunov solvers of SciPy, slycot and pyMOR."""

import contextlib
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import linalg, sparse

import spdempi
from benchmarks.measuring import best_times, method_of, relative_error, report, room_files
from spdempi.runtime.threads import blas_threads

TOLERANCE = 1e-8
Matrices = dict[str, Any]


def penzl_matrices() -> Matrices:
    """Three lightly damped oscillators, and 1,000 real modes."""
    blocks = [np.array([[-1.0, frequency], [-frequency, -1.0]]) for frequency in (100, 200, 400)]
    drift = sparse.block_diag([*blocks, sparse.diags_array(-np.arange(1.0, 1001))], format="csr")
    return {"drift": drift, "forcing": np.r_[np.full(6, 10.0), np.ones(1000)]}


def penzl_variance(matrices: Matrices, noise: float) -> np.ndarray:
    """In closed form, for the noise `noise` times u: the drift is normal."""
    poles, modes = np.linalg.eig(matrices["drift"].toarray())
    shares = modes.conj().T @ matrices["forcing"]
    covariance = -np.outer(shares, shares.conj()) / (poles[:, None] + poles.conj() + noise**2)
    return np.vecdot(modes, modes @ covariance).real


def room_matrices(cells: int = 132) -> tuple[Matrices, Any]:
    """Those of jobs/l_shaped_room.py with its additive noise, and the matrix of its multiplicative one."""
    with room_files(cells) as folder, contextlib.chdir(folder):
        mass, drift, noise = (sparse.load_npz(f"room_{name}.npz") for name in ("mass", "drift", "filter"))
        return {"mass": mass, "drift": drift, "forcing": np.load("room_gusts.npy")}, noise


def solved(matrices: Matrices, tolerance: float = TOLERANCE) -> spdempi.Result:
    tables = {"time": {"end": np.inf}, "method": {"tolerance": tolerance}, "output": {"covariance": "none"}}
    return spdempi.solve({"matrices": {"calculus": "ito"} | matrices} | tables)


def by_scipy(matrices: Matrices) -> np.ndarray:
    forcing = matrices["forcing"]
    return linalg.solve_continuous_lyapunov(matrices["drift"].toarray(), -np.outer(forcing, forcing)).diagonal()


def by_slycot(matrices: Matrices) -> np.ndarray:
    from slycot import sb03md57

    forcing = matrices["forcing"]
    _, _, covariance, scale, *_ = sb03md57(matrices["drift"].toarray(), C=-np.outer(forcing, forcing), trana="T")
    return covariance.diagonal() / scale


def by_pymor(matrices: Matrices, tolerance: float = TOLERANCE, shifts: str = "projection_shifts") -> np.ndarray:
    """Low-rank ADI, to that relative residual."""
    from pymor.core.logger import set_log_levels
    from pymor.operators.numpy import NumpyMatrixOperator
    from pymor.solvers.matrix_equations.adi import ADILyapunovSolver
    from pymor.solvers.matrix_equations.equations import LyapunovEquation

    set_log_levels({"pymor": "ERROR"})
    drift, mass = (NumpyMatrixOperator(matrices[key].tocsc()) if key in matrices else None for key in ("drift", "mass"))
    equation = LyapunovEquation(drift, mass, drift.source.from_numpy(matrices["forcing"][:, None]))
    return (equation.solve_lr(ADILyapunovSolver(adi_tol=tolerance, adi_shifts=shifts)).to_numpy() ** 2).sum(axis=1)


def _compare(
    name: str, matrices: Matrices, noise: Any, exact: list[np.ndarray], rivals: dict[str, Callable[..., np.ndarray]]
) -> None:
    """`exact` holds the variances without and with the multiplicative `noise`."""
    works = {"additive": partial(solved, matrices), "multiplicative": partial(solved, matrices | {"noise": [noise]})}
    works |= {label: partial(rival, matrices) for label, rival in rivals.items()}
    found: dict[str, Any] = {}

    def run(label: str) -> None:
        found[label] = works[label]()

    with blas_threads(1):
        times = dict(zip(works, best_times([partial(run, label) for label in works]), strict=True))
    for label in rivals:
        report(f"{name}, {label}", f"{times[label]:.3g} s, error {relative_error(found[label], exact[0]):.0e}")
    targets = ("as fast as the best", min(times[label] for label in rivals)), ("5 times that", 5 * times["additive"])
    for label, variance, (target, allowed) in zip(works, exact, targets, strict=False):
        result, seconds = found[label], times[label]
        measured = f"{seconds:.3g} s, error {relative_error(result.variance[-1], variance):.0e}"
        how = f"{method_of(result)}, rank {result.attrs.get('covariance_rank')}"
        report(f"{name}, spdempi, {label} ({how})", measured, target, seconds <= allowed)


ADI = {"pyMOR": by_pymor, "pyMOR with Wachspress's shifts": partial(by_pymor, shifts="wachspress_shifts")}


def penzl() -> None:
    matrices = penzl_matrices()
    exact = [penzl_variance(matrices, noise) for noise in (0, 1)]
    rivals = {"SciPy": by_scipy, "slycot": by_slycot, "pyMOR": by_pymor}
    _compare("Penzl's model", matrices, sparse.eye_array(1006, format="csr"), exact, rivals)


def room() -> None:
    """A dense covariance would take 21 GB, so SciPy and slycot cannot compete."""
    matrices, noise = room_matrices()
    exact = [by_pymor(matrices, 1e-14), solved(matrices | {"noise": [noise]}, TOLERANCE / 100).variance[-1]]
    _compare("The L-shaped room", matrices, noise, exact, ADI)
