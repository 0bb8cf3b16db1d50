"""Example 3 to 1e-8, against SciPy and QuTiP on the closed equation Q' = L Q + Q Lᵀ + Σ M_k Q M_kᵀ.

Each contender is asked for the goal, once, and its error is measured against the solution of the PDE itself. The rivals
get the equation as an expert would write it by hand: a sparse stencil on the Fourier modes, folded by its symmetries.
spdempi's time is all of `solve`, from the typed equation.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.sparse.linalg import expm_multiply, splu
from threadpoolctl import threadpool_limits

import spdempi
from benchmarks.measuring import best_times, job, method_of, relative_error, report

GOAL = 1e-8
EPS, BETA, SIGMA1, SIGMA2 = 0.02, 0.1, 0.5, 0.2
_SHIFT, _MOST_VECTORS = 0.1, 60  # the usual tenth of the time span
_REFERENCE_POINTS = 80  # the solution is resolved to round-off there
_LARGEST_FOR_QUTIP = 128  # points; beyond them it takes long, and is far from the best
Integrator = Callable[[sparse.csr_array, np.ndarray], np.ndarray]


def second_moment(integrate: Integrator, points: int, x: np.ndarray) -> np.ndarray:
    """E u² at x, from Q(k, m) = E û_k û_m* for |k|, |m| < points/2. Q(k, m) = Q(m, k) = Q(-k, -m), so k ≥ |m|."""
    size = ((points + 1) // 2) ** 2
    k = np.sqrt(np.arange(size)).astype(int)
    m = np.arange(size) - k * k - k
    stencil = {(0, 0): SIGMA2**2 / 2 - EPS * (k * k + m * m) - SIGMA1**2 / 2 * (k - m) ** 2}
    for s in (1, -1):
        stencil |= {(s, 0): -s * BETA / 2 * (k + s), (0, s): -s * BETA / 2 * (m + s)}
        stencil |= dict.fromkeys([(2 * s, 0), (0, 2 * s)], np.full(size, SIGMA2**2 / 8))
        stencil |= dict.fromkeys([(s, 1), (s, -1)], np.full(size, SIGMA2**2 / 4))
    a, b = np.array([k, m])[:, None] + np.array(list(stencil)).T[:, :, None]
    high = np.maximum(abs(a), abs(b))
    columns = high * high + high + a * b // np.maximum(high, 1)
    inside = columns < size
    entries = np.array(list(stencil.values()))[inside], (np.nonzero(inside)[1], columns[inside])
    final = integrate(sparse.csr_array(entries, shape=(size, size)), 0.25 * ((k == 1) & (m != 0)))
    amplitudes = np.bincount(k - m, np.where(k == 0, 1, np.where(k == abs(m), 2, 4)) * final)
    return np.cos(np.outer(x, np.arange(len(amplitudes)))) @ amplitudes


def shift_and_invert(generator: sparse.csr_array, start: np.ndarray) -> np.ndarray:
    """One sparse LU, and Arnoldi on its inverse until two answers agree."""
    shifted = (sparse.eye_array(len(start), format="csr") - _SHIFT * generator).T
    factors = splu(shifted, permc_spec="MMD_AT_PLUS_A", options={"SymmetricMode": True})
    basis, hessenberg = np.empty((_MOST_VECTORS + 1, len(start))), np.zeros((_MOST_VECTORS + 1, _MOST_VECTORS))
    basis[0], before = start / np.linalg.norm(start), np.zeros(_MOST_VECTORS)
    for count in range(1, _MOST_VECTORS + 1):
        vector = factors.solve(basis[count - 1], "T")
        for _ in range(2):
            overlaps = basis[:count] @ vector
            vector -= overlaps @ basis[:count]
            hessenberg[:count, count - 1] += overlaps
        hessenberg[count, count - 1] = np.linalg.norm(vector)
        basis[count] = vector / hessenberg[count, count - 1]
        if count % 2 == 0:
            weights = expm((np.eye(count) - np.linalg.inv(hessenberg[:count, :count])) / _SHIFT)[:, 0]
            if np.linalg.norm(weights - before[:count]) < GOAL * np.linalg.norm(weights):
                return np.linalg.norm(start) * weights @ basis[:count]
            before[:count] = weights
    raise RuntimeError("Arnoldi does not converge")


def dop853(generator: sparse.csr_array, start: np.ndarray) -> np.ndarray:
    return solve_ivp(lambda _, q: generator @ q, (0, 1), start, "DOP853", [1], rtol=GOAL, atol=GOAL / 100).y[:, 0]


def qutip_vern9(generator: sparse.csr_array, start: np.ndarray) -> np.ndarray:
    """QuTiP's compiled integrator, which mesolve uses too. Only sesolve takes the folded equation."""
    import qutip

    options = {"method": "vern9", "rtol": GOAL, "atol": GOAL / 100, "nsteps": 10**7, "normalize_output": False}
    operator = qutip.Qobj(sparse.csr_matrix(1j * generator))
    return qutip.sesolve(operator, qutip.Qobj(start), [0, 1], options=options).final_state.full().real[:, 0]


def _configuration(points: int) -> dict:
    """With no `points`, spdempi chooses the grid and checks it."""
    lean = {"time": {"end": 1, "outputs": 1}, "output": {"covariance": "none", "modes": 0}}
    config = job("example3_noncommuting", points, method={"tolerance": GOAL}, **lean)
    if not points:
        del config["domain"]["x"]["points"]
    return config


def _error(x: np.ndarray, found: np.ndarray) -> float:
    return relative_error(found, second_moment(expm_multiply, _REFERENCE_POINTS, x))


def _compare(points: int, remark: str) -> None:
    ours = partial(spdempi.solve, _configuration(points))
    result = ours()
    integrators = {
        "LU and shift-and-invert Arnoldi": shift_and_invert,
        "DOP853": dop853,
        "expm_multiply": expm_multiply,
    }
    integrators |= {"QuTiP's vern9": qutip_vern9} if points <= _LARGEST_FOR_QUTIP else {}
    rivals = {name: partial(second_moment, each, points, result.x) for name, each in integrators.items()}
    answers = {f"spdempi ({method_of(result)})": result.second_moment[-1]} | {n: each() for n, each in rivals.items()}
    times = best_times([ours, *rivals.values()], rounds=30, patience=1.5)
    for (name, answer), taken in zip(answers.items(), times, strict=True):
        report(f"  {points} points, {name}", f"{taken * 1e3:.4g} ms, error {_error(result.x, answer):.0e}")
    report(f"Example 3, {points} points ({remark})", f"{min(times[1:]) / times[0]:.2g} times the best rival's speed")


def example3() -> None:
    def is_enough(points: int) -> bool:
        x = 2 * np.pi * np.arange(points) / points
        answers = second_moment(expm_multiply, points, x), spdempi.solve(_configuration(points)).second_moment[-1]
        return all(_error(x, each) <= GOAL for each in answers)

    with threadpool_limits(1):
        needed = next(filter(is_enough, range(8, _REFERENCE_POINTS, 2)))
        for points in sorted({needed, 20, 64, 128, 256}):
            fit = "too coarse for the goal" if points < needed else "finer than the problem needs"
            _compare(points, "the grid that the problem needs" if points == needed else fit)
        chosen = partial(spdempi.solve, _configuration(0))
        result, (taken,) = chosen(), best_times([chosen])
    measured = f"{taken * 1e3:.3g} ms, error {_error(result.x, result.second_moment[-1]):.0e}, {len(result.x)} points"
    report(f"Example 3, on a grid that spdempi chooses and checks ({method_of(result)})", measured)
