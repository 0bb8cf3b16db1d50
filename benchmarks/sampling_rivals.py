"""Against Monte Carlo. Its time is EXTRAPOLATED from a short run, to the paths that make one standard error the goal.

One standard error is generous to sampling: a third of such runs would miss the goal.
"""

from functools import partial

import numpy as np

import spdempi
from benchmarks.measuring import best_times, job, launched, report
from benchmarks.plain_numpy import operators

GOAL = 1e-3


def _heun_moment(steps: int) -> np.ndarray:
    """E u² of Heun's scheme, exactly: its step is a matrix polynomial in one Gaussian increment."""
    drift, (noise,), start, end = operators(1)
    nodes, weights = np.polynomial.hermite_e.hermegauss(4)
    moves = end / steps * drift + np.sqrt(end / steps) * nodes[:, None, None] * noise
    maps, moment = np.eye(len(start)) + moves + moves @ moves / 2, np.outer(start, start)
    for _ in range(steps):
        moment = np.tensordot(weights / weights.sum(), maps @ moment @ maps.transpose(0, 2, 1), 1)
    return moment.diagonal()


def _heun_steps(exact: np.ndarray) -> int:
    """The steps that each path needs, when runs with n and 2n steps are extrapolated to cancel the leading error."""
    for count in (int(25 * 1.1**power) for power in range(60)):
        if np.abs(2 * _heun_moment(2 * count) - _heun_moment(count) - exact).max() <= GOAL * exact.max():
            return 3 * count
    raise RuntimeError("the goal was not reached")


def diffrax_example1() -> None:
    import diffrax
    import jax

    jax.config.update("jax_enable_x64", True)
    exact = spdempi.solve(job("example1_single_noise", method={"name": "moments"})).second_moment[-1]
    steps = _heun_steps(exact)
    drift, (noise,), start, end = operators(1)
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
    if np.abs(squares.mean(axis=0) - _heun_moment(steps)).max() / exact.max() > 5 * spread / paths**0.5:
        raise RuntimeError("the rival's answer is wrong")
    config = job("example1_single_noise", method={"tolerance": GOAL})
    error = np.abs(spdempi.solve(config).second_moment[-1] - exact).max() / exact.max()
    short, ours = best_times(
        [lambda: simulate(jax.random.key(1)).block_until_ready(), partial(spdempi.solve, config)], 10
    )
    needed = (spread / GOAL) ** 2
    rival = short * needed / paths
    measured = f"{ours * 1e3:.1f} ms (error {error:.0e}); "
    measured += f"diffrax {rival:.0f} s, extrapolated to {needed:.1e} paths of {steps} steps"
    report("Example 1 to 1e-3", f"{measured}: {rival / ours:,.0f} times", "1,000", rival > 1000 * ours)


def mixing() -> None:
    """The 256² case against our own Monte Carlo, and against itself on smaller grids."""
    taken, peaks = {}, {}
    for points in (64, 128, 256):
        result, by_rank = launched(job("mixing_2d", points), ranks=2)
        taken[points], peaks[points] = result.attrs["seconds_total"], sum(by_rank)
        rank = result.attrs["covariance_rank"]
        report(
            f"  mixing, {points}²",
            f"{taken[points]:.1f} s, {peaks[points] / 1e9:.2f} GB on two ranks together, rank {rank}",
        )
    for name, values in (("time", taken), ("memory", peaks)):
        growth = values[128] / values[64], values[256] / values[128]
        report(
            f"Mixing, {name} for 4 times the points",
            f"{growth[0]:.1f} and {growth[1]:.1f} times",
            "5",
            max(growth) <= 5,
        )
    report("Mixing at 256², memory", f"{peaks[256] / 1e9:.2f} GB", "3 GB", peaks[256] < 3e9)

    paths, method = 256, {"name": "montecarlo", "step": 0.1}  # ten steps: too few for the goal, which favours sampling
    sampled = launched(job("mixing_2d", method={**method, "samples": paths}, time={"end": 1, "outputs": 1}), ranks=2)[0]
    per_path = sampled.attrs["seconds_paths"] / paths
    for name in ("second_moment", "energy"):
        spread = getattr(sampled, f"{name}_standard_error")[-1].max() / getattr(result, name)[-1].max() * paths**0.5
        rival = per_path * (spread / GOAL) ** 2
        measured = f"Monte Carlo {rival:,.0f} s, extrapolated to {rival / per_path:.1e} paths"
        measured += f": {rival / taken[256]:.3g} times"
        report(f"Mixing at 256², {name} to 1e-3", measured, "300" * (name != "energy"), rival > 300 * taken[256])
