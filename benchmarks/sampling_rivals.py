"""Against Monte Carlo. Its time is EXTRAPOLATED from a short run, to the paths that make one standard error the goal.

One standard error is generous to sampling: a third of such runs would miss the goal. Both sides get the coarsest
grid that the goal allows, spdempi is asked for the goal, and errors are measured against the PDE itself.
"""

from collections.abc import Callable
from functools import partial
from itertools import product

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import expm_multiply
from threadpoolctl import threadpool_limits

import spdempi
from benchmarks.measuring import best_times, job, launched, method_of, relative_error, report
from benchmarks.plain_numpy import operators

GOAL = 1e-3
KAPPA, SIGMA = 0.01, 0.4  # of jobs/mixing_2d.toml
_REFERENCE_POINTS = 64  # both solutions are resolved far below the goal there


def _needed_grid(name: str, exact: Callable[[int], np.ndarray]) -> int:
    """The fewest points on an axis that leave half of the goal to the method."""
    for points in range(6, _REFERENCE_POINTS, 2):
        found = spdempi.solve(job(name, points, method={"tolerance": GOAL / 100})).second_moment[-1]
        if relative_error(found, exact(points)) <= GOAL / 2:
            return points
    raise RuntimeError("the goal was not reached")


def _timed(example: str, points: int, exact: np.ndarray, **method: str) -> tuple[float, str]:
    """The time of all of `solve`; and that with its error and its method, as text."""
    work = partial(spdempi.solve, job(example, points, method={"tolerance": GOAL, **method}))
    result, (taken,) = work(), best_times([work], rounds=10, patience=3)
    error = relative_error(result.second_moment[-1], exact)
    return taken, f"spdempi ({method_of(result)}) {taken * 1e3:.3g} ms, error {error:.0e}"


def _heun_moment(points: int, steps: int) -> np.ndarray:
    """E u² of Heun's scheme, exactly: its step is a matrix polynomial in one Gaussian increment."""
    drift, (noise,), start, end = operators(1, points)
    nodes, weights = np.polynomial.hermite_e.hermegauss(4)
    moves = end / steps * drift + np.sqrt(end / steps) * nodes[:, None, None] * noise
    maps, moment = np.eye(len(start)) + moves + moves @ moves / 2, np.outer(start, start)
    for _ in range(steps):
        moment = np.tensordot(weights / weights.sum(), maps @ moment @ maps.transpose(0, 2, 1), 1)
    return moment.diagonal()


def _heun_steps(exact: np.ndarray) -> tuple[int, float]:
    """The steps of each path and their error, if runs with n and 2n steps are extrapolated."""
    for count in (int(10 * 1.1**power) for power in range(70)):
        extrapolated = 2 * _heun_moment(len(exact), 2 * count) - _heun_moment(len(exact), count)
        if (error := relative_error(extrapolated, exact)) <= GOAL:
            return 3 * count, error
    raise RuntimeError("the goal was not reached")


def diffrax_example1() -> None:
    import diffrax
    import jax

    jax.config.update("jax_enable_x64", True)
    name = "example1_single_noise"
    fine = spdempi.solve(job(name, _REFERENCE_POINTS, method={"name": "moments"})).second_moment[-1]

    def on_grid(points: int) -> np.ndarray:
        return np.fft.irfft(np.fft.rfft(fine), points * len(fine))[:: len(fine)] * points

    points = _needed_grid(name, on_grid)
    exact = on_grid(points)
    steps, bias = _heun_steps(exact)
    drift, (noise,), start, end = operators(1, points)
    paths = 4000

    @jax.jit
    def simulate(key: jax.Array) -> jax.Array:
        # All paths form one state, so that each step is two matrix products; the unsafe path is diffrax's fastest.
        motion = diffrax.UnsafeBrownianPath((paths, 1), key)

        class Transport(diffrax.AbstractTerm):
            def vf(self, t, y, args):
                return y @ noise.T

            def contr(self, t0, t1, **kwargs):
                return motion.evaluate(t0, t1, **kwargs)

            def prod(self, vf, control):
                return vf * control

        terms = diffrax.MultiTerm(diffrax.ODETerm(lambda t, y, args: y @ drift.T), Transport())
        first = jax.numpy.tile(start, (paths, 1))
        options = {"max_steps": steps + 1, "adjoint": diffrax.ForwardMode()}
        return diffrax.diffeqsolve(terms, diffrax.Heun(), 0, end, end / steps, first, **options).ys[0]

    squares = np.asarray(simulate(jax.random.key(0))) ** 2  # compiles, and is not timed
    spread = squares.std(axis=0).max() / exact.max()
    if np.abs(squares.mean(axis=0) - _heun_moment(points, steps)).max() / exact.max() > 5 * spread / paths**0.5:
        raise RuntimeError("the rival's answer is wrong")
    (short,) = best_times([lambda: simulate(jax.random.key(1)).block_until_ready()], 10)
    needed = (spread / GOAL) ** 2
    rival = short * needed / paths
    measured = f"{rival:.3g} s, extrapolated to {needed:.1e} paths of {steps} steps"
    report("  diffrax (Heun)", f"{measured}; error {bias:.0e} from grid and step, and {GOAL:.0e} from sampling")
    for method in ("auto", "wce"):
        with threadpool_limits(1):
            ours, text = _timed(name, points, exact, name=method)
        report(f"Example 1 to 1e-3, {points} points, method.name = {method}", f"{text}: {rival / ours:,.0f} times")


def _mixing_moment(points: int, reach: int = _REFERENCE_POINTS // 2) -> np.ndarray:
    """E u² at T on the grid, by hand. For each d, E û_k û*_(k-d) obeys a five-point stencil on the |k_i| ≤ `reach`."""
    kx, ky = np.mgrid[-reach : reach + 1, -reach : reach + 1].reshape(2, -1)
    x, y = np.mgrid[:points, :points] * 2 * np.pi / points
    line, same = sparse.diags_array([1.0, 1.0], offsets=[1, -1], shape=(2 * reach + 1,) * 2), sparse.eye(2 * reach + 1)
    along_x, along_y, moment = sparse.kron(line, same, "csr"), sparse.kron(same, line, "csr"), 0 * x
    for dx, dy in product((0, 2), repeat=2):  # the others are their mirror images
        mx, my = kx - dx, ky - dy
        decay = sparse.diags_array((KAPPA + SIGMA**2 / 2) * (kx**2 + ky**2 + mx**2 + my**2))
        stirring = along_y.multiply((kx * mx)[:, None]) + along_x.multiply((ky * my)[:, None])
        start = (np.abs([kx, ky, mx, my]) == 1).all(axis=0) / 16
        amplitude = expm_multiply(sparse.csr_array(SIGMA**2 / 2 * stirring - decay), start).sum()
        moment += amplitude * (2 * np.cos(dx * x) if dx else 1) * (2 * np.cos(dy * y) if dy else 1)
    return moment


def mixing() -> None:
    """Against our own Monte Carlo on one core; and then against itself on finer grids, on two ranks."""
    with threadpool_limits(1):
        _mixing_against_sampling()
    taken, peaks = {}, {}
    for points in (64, 128, 256):
        result, by_rank = launched(job("mixing_2d", points), ranks=2)
        taken[points], peaks[points] = result.attrs["seconds_total"], sum(by_rank)
        error = relative_error(result.second_moment[-1], _mixing_moment(points))
        report(
            f"  mixing, {points}², finer than it needs ({method_of(result)})",
            f"{taken[points]:.2g} s, error {error:.0e}, {peaks[points] / 1e9:.2f} GB on two ranks together",
        )
    for name, values in (("time", taken), ("memory", peaks)):
        growth = values[128] / values[64], values[256] / values[128]
        measured = f"{growth[0]:.1f} and {growth[1]:.1f} times"
        report(f"Mixing, {name} for 4 times the points", measured, "5", max(growth) <= 5)
    report("Mixing at 256², memory", f"{peaks[256] / 1e9:.2f} GB", "3 GB", peaks[256] < 3e9)


def _mixing_against_sampling() -> None:
    points = _needed_grid("mixing_2d", _mixing_moment)
    exact, by_hand = _mixing_moment(points), partial(_mixing_moment, points, points // 2)
    ours, text = _timed("mixing_2d", points, exact)
    report(f"  mixing, {points}², the grid that it needs", text)
    measured = f"{best_times([by_hand])[0] * 1e3:.3g} ms, error {relative_error(by_hand(), exact):.0e}"
    report("  a stencil by hand with expm_multiply, for the second moment at T alone", measured)
    paths, method = 20_000, {"name": "montecarlo", "step": 0.1}  # the error of its ten steps is not charged
    lean = {"time": {"end": 1, "outputs": 1}, "output": {"covariance": "none", "modes": 0}}
    sampled = spdempi.solve(job("mixing_2d", points, method={**method, "samples": paths}, **lean))
    per_path = sampled.attrs["seconds_paths"] / paths
    for name, right in (("second_moment", exact), ("energy", 4 * np.pi**2 * exact.mean())):
        spread = getattr(sampled, f"{name}_standard_error")[-1].max() / right.max()
        error, needed = relative_error(getattr(sampled, name)[-1], right), paths * (spread / GOAL) ** 2
        report(f"  montecarlo, {paths:,} paths, {name}", f"error {error:.0e}, standard error {spread:.0e}")
        measured = f"Monte Carlo {per_path * needed:.3g} s, extrapolated to {needed:.1e} paths"
        report(f"Mixing at {points}², {name} to 1e-3", f"{measured}: {per_path * needed / ours:.3g} times")
